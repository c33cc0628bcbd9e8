import { LATENCY_BOUNDS, SAMPLE_INTERVAL, SLOT_COUNT, Slot } from "../../../ipc/counters.ts";

/** This worker's metrics. The parent reads them from shared memory. */
class Counters {
  #values: Float64Array = new Float64Array(SLOT_COUNT);
  readonly #gauges = new Map<number, (() => number)[]>();

  /** Counts into the parent's memory from now on, and starts the heartbeat. */
  attach(memory: SharedArrayBuffer): void {
    this.#values = new Float64Array(memory);
    setInterval(() => {
      this.add(Slot.heartbeat);
      for (const [slot, parts] of this.#gauges) this.#values[slot] = parts.reduce((sum, read) => sum + read(), 0);
    }, SAMPLE_INTERVAL);
  }

  add(slot: number, amount: number = 1): void {
    this.#values[slot] = (this.#values[slot] as number) + amount;
  }

  /** A gauge is sampled, so that whatever changes it need not report that. Several in one slot add up. */
  addGauge(slot: number, read: () => number): void {
    this.#gauges.getOrInsert(slot, []).push(read);
  }

  addResponse(status: number): void {
    this.add(Slot.responses + Math.min(Math.floor(status / 100), 5) - 1);
  }

  addLatency(seconds: number): void {
    const bucket = LATENCY_BOUNDS.findIndex((bound) => seconds <= bound);
    this.add(Slot.latencyBuckets + (bucket < 0 ? LATENCY_BOUNDS.length : bucket));
    this.add(Slot.latencySeconds, seconds);
  }
}

export const counters: Counters = new Counters();
