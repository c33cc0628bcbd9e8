import { readCounters, SLOT_COUNT, Slot } from "../../../ipc/counters.ts";

/** The parent's own counters, since its start. */
export const totals = {
  deniedCalls: 0,
  deniedFiles: 0,
  deniedPeers: 0,
  /** Of the access logs. */
  droppedLogLines: 0,
  droppedServerLogLines: 0,
  workerDeaths: 0,
  workerReplacements: 0,
  /** By name. */
  appDeaths: new Map<string, number>(),
  reloads: 0,
  failedReloads: 0,
};

function sum(a: readonly number[], b: readonly number[]): number[] {
  return a.map((value, slot) => value + (b[slot] ?? 0));
}

class WorkerTotals {
  readonly #running = new Set<SharedArrayBuffer>();
  #ofEnded: number[] = Array(SLOT_COUNT).fill(0);

  /** Once the worker has ended, its counters stay in the sums and its gauges do not. */
  include(memory: SharedArrayBuffer, ended: Promise<unknown>): void {
    this.#running.add(memory);
    ended.then(() => {
      this.#running.delete(memory);
      this.#ofEnded = sum(this.#ofEnded, readCounters(memory).slice(0, Slot.connections));
    });
  }

  /** By slot. */
  read(): number[] {
    return [...this.#running].map(readCounters).reduce(sum, this.#ofEnded);
  }
}

/** The sums over every worker there has been. */
export const workerTotals: WorkerTotals = new WorkerTotals();

export function requestsIn(counters: readonly number[]): number {
  return counters.slice(Slot.responses, Slot.latencyBuckets).reduce((total, value) => total + value, 0);
}
