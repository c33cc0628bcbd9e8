import type { Exchange } from "./exchange.ts";

/**
 * A request is over when its exchange has finished and the application has stopped working on it, so that a
 * client that leaves cannot have anything freed under a handler.
 */
export class RequestLifetime {
  /** The exchange holds it too. */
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
