// Measures Redoubt, as shipped and sandboxed, beside nginx on loopback. docs/performance.md has the method.
import { type ChildProcess, execFile, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs, promisify } from "node:util";
import { type Contender, contenders } from "./contenders.ts";
import { measure, median, type Sample } from "./measure.ts";

const SERVER_CPU = 0;
const CLIENT_CPU = 1;
const PACKAGES = { nginx: "nginx", wrk: "wrk", curl: "curl", taskset: "util-linux" };

interface Entry {
  work: string;
  name: string;
  pid: number;
  url: string;
  samples: Sample[];
}

const { values } = parseArgs({
  options: { rounds: { type: "string", default: "9" }, seconds: { type: "string", default: "2" } },
});
const directory = mkdtempSync(join(tmpdir(), "redoubt-bench-"));
const running: ChildProcess[] = [];

function checkHost(): void {
  process.env.PATH += ":/usr/sbin";
  const absent = Object.entries(PACKAGES).filter(([program]) => spawnSync(program, ["-V"]).error);
  if (absent.length > 0)
    throw new Error(`install what is missing: apt-get install ${absent.map(([, name]) => name).join(" ")}`);
  if (availableParallelism() < 2) throw new Error("the server and the load generator need a CPU each");
}

async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return port;
}

async function enter({ name, start }: Contender): Promise<Entry[]> {
  const ports = { plain: await freePort(), tls: await freePort() };
  const server = start({ directory, cpu: SERVER_CPU, ports });
  running.push(server);
  const urls = { plain: `http://127.0.0.1:${ports.plain}/hello`, TLS: `https://127.0.0.1:${ports.tls}/hello` };
  for (const url of Object.values(urls)) {
    const patience = ["--retry", "10", "--retry-delay", "1", "--retry-connrefused", "--max-time", "30"];
    const { stdout } = await promisify(execFile)("curl", ["-fsk", "--noproxy", "*", ...patience, url]);
    if (stdout !== "Hello, World!") throw new Error(`${name} answered ${JSON.stringify(stdout)}`);
  }
  return Object.entries(urls).map(([work, url]) => ({ work, name, url, pid: server.pid as number, samples: [] }));
}

function row({ work, name, samples }: Entry, peer: Entry): string {
  const whole = (value: number): string => Math.round(value).toLocaleString("en");
  const rates = samples.map(({ perCpuSecond }) => perCpuSecond);
  // Round by round, because the machine's speed drifts more between rounds than within one.
  const ratios = rates.map((rate, round) => rate / (peer.samples[round] as Sample).perCpuSecond);
  const spread = (list: number[], format: (value: number) => string): string =>
    `${format(median(list))} (${format(Math.min(...list))} to ${format(Math.max(...list))})`;
  const cells = [
    work,
    name,
    spread(rates, whole),
    samples === peer.samples ? "1" : spread(ratios, (ratio) => ratio.toFixed(2)),
    whole(median(samples.map(({ perSecond }) => perSecond))),
    `${median(samples.map(({ p99 }) => p99)).toFixed(1)} ms`,
  ];
  return `| ${cells.join(" | ")} |`;
}

try {
  checkHost();
  chmodSync(directory, 0o755);
  const entries: Entry[] = [];
  for (const contender of contenders) entries.push(...(await enter(contender)));
  const groups = [...Map.groupBy(entries, ({ work }) => work).values()];

  // Round 0 warms up, and is not counted.
  for (let round = 0; round <= Number(values.rounds); round++) {
    for (const entry of groups.flatMap((group) => (round % 2 === 0 ? group : group.toReversed()))) {
      const sample = await measure(entry.pid, entry.url, CLIENT_CPU, Number(values.seconds));
      if (round > 0) entry.samples.push(sample);
    }
  }
  console.log(`${cpus()[0]?.model}; medians of ${values.rounds} rounds of ${values.seconds} s\n`);
  console.log("| Work | Server | Requests per CPU-second | Ratio to nginx | Requests per second | p99 |");
  console.log("|---|---|---|---|---|---|");
  for (const group of groups) for (const entry of group) console.log(row(entry, group.at(-1) as Entry));
} catch (error) {
  console.error(`bench: ${(error as Error).message}`);
  process.exitCode = 1;
} finally {
  const alive = running.filter((server) => server.kill());
  await Promise.all(alive.map((server) => once(server, "exit")));
  rmSync(directory, { recursive: true, force: true });
}
