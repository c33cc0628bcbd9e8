import { background, log, Queue, type Reply, type Request, reply, taskModule } from "redoubt";

const primes = taskModule<typeof import("./primes.ts")>(import.meta.resolve("./primes.ts"));
const records = new Queue<string>(100);

background(async function recorder({ signal }) {
  for await (const record of records.values({ signal })) log.info(record);
});

export async function count(req: Request): Promise<{ primes: number }> {
  const below = req.param("below", "uint32");
  const found = await primes.start("count", below, { timeout: 60_000 }).result;
  await records.push(`there are ${found} primes below ${below}`, { signal: req.signal });
  return { primes: found };
}

export function progress(req: Request): Reply {
  const task = primes.start("countAloud", req.param("below", "uint32"));
  async function* lines(): AsyncGenerator<string> {
    for await (const { percent } of task) yield `${percent}%\n`;
    yield `${await task.result} primes\n`;
  }
  return reply(200, lines(), { "content-type": "text/plain" });
}
