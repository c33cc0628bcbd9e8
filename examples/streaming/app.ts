import { setTimeout as sleep } from "node:timers/promises";
import { type EventStream, eventStream, type Reply, type Request, reply, type ServerEvent } from "redoubt";

export function squares(req: Request): Reply {
  const rows = req.param("rows", "uint32", { max: 10_000_000, default: 10 });
  function* lines(): Generator<string> {
    yield "n,square\n";
    for (let n = 1; n <= rows; n++) yield `${n},${n * n}\n`;
  }
  return reply(200, lines(), { "content-type": "text/csv" });
}

export function ticks(req: Request): EventStream {
  const last = req.header("last-event-id", "uint32", { default: 0 });
  async function* events(): AsyncGenerator<ServerEvent> {
    for (let id = last + 1; ; id++) {
      yield { event: "tick", id, data: { time: new Date() } };
      // The signal ends the wait, and so the generator, when the client leaves.
      await sleep(500, undefined, { signal: req.signal });
    }
  }
  return eventStream(events());
}
