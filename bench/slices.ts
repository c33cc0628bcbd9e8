// A machine's speed drifts from one round to the next by more than close rivals differ. Here the load generators of all
// targets run in the same round, one at a time and in slices so short that the drift falls on each alike.
import { setTimeout as sleep } from "node:timers/promises";
import { childrenOf } from "../cli/audit/proc.ts";

const SLICE = 100;

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch {
    // Its time is up.
  }
}

/** Each of `loads` must start one child process before it first waits. */
export async function runInSlices<Result>(loads: readonly (() => Promise<Result>)[]): Promise<Result[]> {
  const earlier = childrenOf(process.pid);
  let isOver = false;
  const running = loads.map((load) => load());
  Promise.allSettled(running).then(() => (isOver = true));
  const generators = childrenOf(process.pid).filter((pid) => !earlier.includes(pid));
  if (generators.length !== loads.length) throw new Error("a load generator did not start");
  for (let slice = 0; !isOver; slice++) {
    const next = generators[slice % generators.length] as number;
    for (const pid of generators) if (pid !== next) signal(pid, "SIGSTOP");
    signal(next, "SIGCONT");
    await sleep(SLICE);
  }
  return Promise.all(running);
}
