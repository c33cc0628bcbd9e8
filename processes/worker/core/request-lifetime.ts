import type { Exchange } from "./exchange.ts";

/**
 * Runs clean-ups once the exchange has finished and the application's work on it has too, so that a disconnect frees
 * nothing that a handler still uses.
 */
export class RequestLifetime {
  /** A reference count. The first reference is the exchange's. */
  #holds = 1;
  readonly #cleanUps: (() => void)[] = [];

  constructor(exchange: Exchange) {
    exchange.onFinish(() => this.#release());
  }

  /** `work` must not reject. */
  extend(work: () => Promise<void>): void {
    this.#holds++;
    work().then(() => this.#release());
  }

  /** The callback must not throw. */
  whenOver(cleanUp: () => void): void {
    if (this.#holds === 0) cleanUp();
    else this.#cleanUps.push(cleanUp);
  }

  #release(): void {
    if (--this.#holds === 0) for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
  }
}
