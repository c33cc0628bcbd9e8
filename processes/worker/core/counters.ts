import { LATENCY_BOUNDS, SAMPLE_INTERVAL, SLOT_COUNT, Slot } from "../../../ipc/counters.ts";

let counters: Float64Array = new Float64Array(SLOT_COUNT);
const levels = new Map<number, (() => number)[]>();

export function countIn(memory: SharedArrayBuffer): void {
  counters = new Float64Array(memory);
  setInterval(() => {
    count(Slot.heartbeat);
    for (const [slot, parts] of levels) counters[slot] = parts.reduce((sum, read) => sum + read(), 0);
  }, SAMPLE_INTERVAL);
}

export function count(slot: number, amount: number = 1): void {
  counters[slot] = (counters[slot] as number) + amount;
}

/** Levels are sampled, so that whatever changes them need not report it. Several in one slot add up. */
export function reportLevel(slot: number, read: () => number): void {
  levels.getOrInsert(slot, []).push(read);
}

export function countResponse(status: number): void {
  count(Slot.responses + Math.min(Math.floor(status / 100), 5) - 1);
}

export function countLatency(seconds: number): void {
  const bucket = LATENCY_BOUNDS.findIndex((bound) => seconds <= bound);
  count(Slot.latencyBuckets + (bucket < 0 ? LATENCY_BOUNDS.length : bucket));
  count(Slot.latencySeconds, seconds);
}
