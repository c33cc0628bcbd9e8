import { log } from "../../base/log.ts";
import { SAMPLE_INTERVAL, Slot } from "../../ipc/counters.ts";
import type { Child } from "./child.ts";
import type { Worker } from "./worker.ts";

const PING_INTERVAL = 1000;
/** It is not worker_stall_timeout, which may be set as low as the application's handlers allow. */
const SERVICE_TIMEOUT = 30_000;
const SERVICE_PING_INTERVAL = 5000;
const ADVICE = "; see worker_stall_timeout";

interface Watch {
  timeout: number;
  interval: number;
  isStill(): boolean;
  handlerOf?(): string | undefined;
  advice?: string;
}

/** Ends a worker whose event loop stands still for `timeout` while it `isServing`. */
export function endIfStalled(worker: Worker, timeout: number, isServing: () => boolean): void {
  let lastBeat: number | undefined;
  const isStill = (): boolean => {
    const before = lastBeat;
    lastBeat = worker.counters?.[Slot.heartbeat];
    return lastBeat === before && isServing();
  };
  watch(worker.child, { timeout, interval: SAMPLE_INTERVAL, isStill, handlerOf: () => worker.handler, advice: ADVICE });
}

/** The same for a child that shares no memory with the parent, and so has to be asked. */
export function endIfUnresponsive(child: Child, timeout: number): void {
  watch(child, { timeout, interval: PING_INTERVAL, isStill: pingerOf(child), advice: ADVICE });
}

/** For keymgr, acme, the hub and the uplink. */
export function endServiceIfUnresponsive(child: Child): void {
  watch(child, { timeout: SERVICE_TIMEOUT, interval: SERVICE_PING_INTERVAL, isStill: pingerOf(child) });
}

/** Returns a function that tells whether the last ping is unanswered, and otherwise sends the next. */
function pingerOf(child: Child): () => boolean {
  let isAsked = false;
  const onAnswer = (): void => {
    isAsked = false;
  };
  return () => {
    if (isAsked) return true;
    isAsked = true;
    child.channel.ask("ping", undefined).then(onAnswer, () => {});
    return false;
  };
}

/** Counts its checks instead of reading a clock, so a pause of the parent or of the machine counts as one check. */
function watch(child: Child, { timeout, interval, isStill, handlerOf, advice = "" }: Watch): void {
  if (timeout === 0) return;
  let missed = 0;
  const timer = setInterval(() => {
    missed = isStill() ? missed + 1 : 0;
    // Timers drift, so even a healthy child misses one check now and then.
    if ((missed - 1) * interval < timeout) return;
    clearInterval(timer);
    const handler = handlerOf?.();
    const stall = `has been stuck for ${timeout / 1000} s${handler ? ` in handler ${handler}` : ""}`;
    log.error(`${child.name} (pid ${child.pid}) ${stall}, and is being ended${advice}`, { handler });
    child.kill();
  }, interval);
  child.ended.then(() => clearInterval(timer));
}
