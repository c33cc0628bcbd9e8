import type { DatabaseNotification, DatabaseSubscription } from "../../../../api/db.ts";
import { onAbort } from "../application/abort.ts";

const MAX_BACKLOG = 1000;

/** One reader's notifications. A server cannot be asked to slow down, so a reader that lags misses some. */
export class Subscription implements DatabaseSubscription {
  readonly #onClose: () => void;
  readonly #listener: Disposable | undefined;
  #backlog: DatabaseNotification[] = [];
  #arrival?: PromiseWithResolvers<void>;
  #isClosed = false;

  constructor(signal: AbortSignal | undefined, onClose: () => void) {
    this.#onClose = onClose;
    this.#listener = onAbort(signal, () => this.close());
  }

  deliver(notification: DatabaseNotification): void {
    if (this.#backlog.length >= MAX_BACKLOG) this.#backlog = [{ missed: true }];
    this.#backlog.push(notification);
    this.#wake();
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#backlog = [];
    this.#listener?.[Symbol.dispose]();
    this.#onClose();
    this.#wake();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  /** Not a generator, whose `return` would have to wait for the next notification. */
  [Symbol.asyncIterator](): AsyncIterator<DatabaseNotification> {
    return {
      next: () => this.#next(),
      return: () => {
        this.close();
        return this.#next();
      },
    };
  }

  async #next(): Promise<IteratorResult<DatabaseNotification>> {
    while (!this.#isClosed) {
      const value = this.#backlog.shift();
      if (value) return { done: false, value };
      this.#arrival ??= Promise.withResolvers();
      await this.#arrival.promise;
    }
    return { done: true, value: undefined };
  }

  #wake(): void {
    this.#arrival?.resolve();
    this.#arrival = undefined;
  }
}
