import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";

/** Makes changes to the running server one at a time. */
export class Changes {
  readonly #waiting = new Map<string, Promise<unknown>>();
  #last: Promise<unknown> = Promise.resolve();
  /** Set once it takes no more changes. */
  #refusal?: string;

  /**
   * A change of this name that is still waiting will see the same files, so a second request joins it.
   * A failure is logged, so callers may ignore the result.
   */
  make<T>(name: string, change: () => Promise<T>): Promise<T> {
    return this.#waiting.getOrInsertComputed(name, () => {
      const done = this.#last.then(() => {
        this.#waiting.delete(name);
        if (this.#refusal) throw new Error(this.#refusal);
        return change();
      });
      this.#last = done.catch((error) => {
        if (!this.#refusal) log.error(`${name} failed, and the server carries on as it was: ${messageOf(error)}`);
      });
      return done;
    }) as Promise<T>;
  }

  close(refusal: string): void {
    this.#refusal = refusal;
  }
}
