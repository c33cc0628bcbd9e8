// Numbers that a worker keeps in memory shared with the parent. Counting costs no message, and outlives the worker.
import { native } from "../native/index.ts";

/** The upper bounds of the latency histogram, in seconds. One more bucket takes the rest. */
export const LATENCY_BOUNDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10] as const;
export const STATUS_CLASSES = 5;
/** How often a worker samples its gauges and advances its heartbeat. */
export const SAMPLE_INTERVAL = 250;

/** The index of each number. Those from `connections` on are gauges, and those before it counters. */
export const Slot = {
  handshakes: 0,
  resumedHandshakes: 1,
  failedHandshakes: 2,
  signatures: 3,
  signingSeconds: 4,
  latencySeconds: 5,
  /** 1xx first. */
  responses: 6,
  latencyBuckets: 6 + STATUS_CLASSES,
  connections: 7 + STATUS_CLASSES + LATENCY_BOUNDS.length,
  waitingQueries: 8 + STATUS_CLASSES + LATENCY_BOUNDS.length,
  waitingTasks: 9 + STATUS_CLASSES + LATENCY_BOUNDS.length,
  heartbeat: 10 + STATUS_CLASSES + LATENCY_BOUNDS.length,
} as const;

export const SLOT_COUNT: number = Slot.heartbeat + 1;

export function createCounters(): number {
  return native.createSharedMemory("redoubt-counters", SLOT_COUNT * Float64Array.BYTES_PER_ELEMENT);
}

/** A worker can write anything there, so the values are sanitised: at worst, the metrics are wrong. */
export function readCounters(memory: SharedArrayBuffer): number[] {
  return Array.from(new Float64Array(memory), (value) => (value > 0 && value <= Number.MAX_SAFE_INTEGER ? value : 0));
}
