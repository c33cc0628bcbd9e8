import { setTimeout as sleep } from "node:timers/promises";

const ORDER_TIMEOUT = 5 * 60_000;
const FIRST_POLL = 250;
const LONGEST_POLL = 5000;
/** ZeroSSL asks for a day, and usually decides within seconds. A longer Retry-After than this is not waited for. */
const LONGEST_RETRY_AFTER = 60_000;

/** The pauses between the polls of one attempt. */
export class Polling {
  readonly #signal: AbortSignal;
  #deadline = performance.now() + ORDER_TIMEOUT;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  /** The time that the work takes is not counted against the attempt. */
  async exempt(work: Promise<void>): Promise<void> {
    const start = performance.now();
    await work;
    this.#deadline += performance.now() - start;
  }

  /** `count` is how many pauses this resource has had. Resolves with false, at once, if the attempt's time is up. */
  async pause(count: number, retryAfter: number = Infinity): Promise<boolean> {
    const delay = retryAfter <= LONGEST_RETRY_AFTER ? retryAfter : Math.min(FIRST_POLL * 2 ** count, LONGEST_POLL);
    if (performance.now() + delay > this.#deadline) return false;
    await sleep(delay, undefined, { signal: this.#signal });
    return true;
  }
}
