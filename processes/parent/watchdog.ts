import { log } from "../../base/log.ts";
import { SAMPLE_INTERVAL, Slot } from "../../ipc/counters.ts";
import type { Worker } from "./worker.ts";

/**
 * Ends a worker whose event loop stands still for `timeout` while it `isServing`. It counts its own checks of the
 * heartbeat instead of reading a clock, so a pause of the parent or of the machine, however long, counts as one check.
 */
export function endIfStalled(worker: Worker, timeout: number, isServing: () => boolean): void {
  if (timeout === 0) return;
  let lastBeat: number | undefined;
  let missed = 0;
  const timer = setInterval(() => {
    const beat = worker.counters?.[Slot.heartbeat];
    missed = beat === lastBeat && isServing() ? missed + 1 : 0;
    lastBeat = beat;
    // The two timers drift, so even a healthy worker misses one check now and then.
    if ((missed - 1) * SAMPLE_INTERVAL < timeout) return;
    clearInterval(timer);
    const { child, handler } = worker;
    const stall = `has been stuck for ${timeout / 1000} s${handler ? ` in handler ${handler}` : ""}`;
    log.error(`${child.name} (pid ${child.pid}) ${stall}, and is being ended; see worker_stall_timeout`, { handler });
    child.kill();
  }, SAMPLE_INTERVAL);
  worker.ended.then(() => clearInterval(timer));
}
