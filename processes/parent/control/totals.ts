import { readCounters, SLOT_COUNT, Slot } from "../../../ipc/counters.ts";

/** What the parent itself sees happen, since its start. */
export const totals = { deniedCalls: 0, droppedLogLines: 0, workerDeaths: 0, reloads: 0, failedReloads: 0 };

const living = new Set<SharedArrayBuffer>();
let ofTheDead: number[] = Array(SLOT_COUNT).fill(0);

function sum(a: readonly number[], b: readonly number[]): number[] {
  return a.map((value, slot) => value + (b[slot] ?? 0));
}

/** A worker's counts stay in the sums once it has ended, and its levels leave them. */
export function includeCounters(memory: SharedArrayBuffer, ended: Promise<unknown>): void {
  living.add(memory);
  ended.then(() => {
    living.delete(memory);
    ofTheDead = sum(ofTheDead, readCounters(memory).slice(0, Slot.connections));
  });
}

/** By slot, over every worker there has been. */
export function workerTotals(): number[] {
  return [...living].map(readCounters).reduce(sum, ofTheDead);
}

export function requestsIn(counters: readonly number[]): number {
  return counters.slice(Slot.responses, Slot.latencyBuckets).reduce((total, value) => total + value, 0);
}
