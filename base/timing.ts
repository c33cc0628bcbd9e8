const FIRST_DELAY = 50;
const LONGEST_DELAY = 5000;
/** A process that has run for this long is not in a crash loop. */
const HEALTHY_UPTIME = 10_000;

/** Rejects with `complaint` if the work takes too long. The work itself goes on. */
export async function withTimeout<T>(work: Promise<T>, timeout: number, complaint: string): Promise<T> {
  const expiry = Promise.withResolvers<never>();
  const timer = setTimeout(() => expiry.reject(new Error(complaint)), timeout);
  try {
    return await Promise.race([work, expiry.promise]);
  } finally {
    clearTimeout(timer);
  }
}

/** Waits for work whose outcome does not matter, but no longer than `timeout`. */
export async function within(work: Promise<unknown>, timeout: number): Promise<void> {
  await Promise.allSettled([withTimeout(work, timeout, "late")]);
}

/** The delays between restarts of one process, which double while it keeps dying young. */
export class BackOff {
  #delay = 0;
  #startedAt = performance.now();

  next(): number {
    const wasHealthy = performance.now() - this.#startedAt > HEALTHY_UPTIME;
    this.#delay = wasHealthy || this.#delay === 0 ? FIRST_DELAY : Math.min(2 * this.#delay, LONGEST_DELAY);
    this.#startedAt = performance.now() + this.#delay;
    return this.#delay;
  }
}

/** Blocks this thread. */
export function sleepSync(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}
