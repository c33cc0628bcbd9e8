// The queues behind Lock, Queue and the thread pool. Applications never see these classes.
import { addAbortListener } from "node:events";

/** First in, first out, in constant time however long it grows. */
export class Fifo<T> {
  readonly #items = new Map<number, T>();
  #head = 0;
  #tail = 0;

  get size(): number {
    return this.#items.size;
  }

  /** Returns a function that takes the item out again. */
  add(item: T): () => void {
    const place = this.#tail++;
    this.#items.set(place, item);
    return () => void this.#items.delete(place);
  }

  take(): T | undefined {
    while (this.#head < this.#tail && !this.#items.has(this.#head)) this.#head++;
    const item = this.#items.get(this.#head);
    this.#items.delete(this.#head);
    return item;
  }
}

interface Waiter<Outcome, Value> extends PromiseWithResolvers<Outcome> {
  value: Value;
  listener?: Disposable;
}

/** Waiters in order of arrival, each with a value. They wait until they are settled or their signal aborts. */
export class WaitQueue<Outcome, Value = undefined> {
  readonly #waiters = new Fifo<Waiter<Outcome, Value>>();

  get size(): number {
    return this.#waiters.size;
  }

  join(value: Value, signal?: AbortSignal): Promise<Outcome> {
    const waiter: Waiter<Outcome, Value> = { value, ...Promise.withResolvers<Outcome>() };
    const leave = this.#waiters.add(waiter);
    waiter.listener =
      signal &&
      addAbortListener(signal, () => {
        leave();
        waiter.reject(signal.reason);
      });
    return waiter.promise;
  }

  /** Takes the first waiter out. The caller must settle it. */
  next(): Waiter<Outcome, Value> | undefined {
    const waiter = this.#waiters.take();
    waiter?.listener?.[Symbol.dispose]();
    return waiter;
  }

  rejectAll(reason: unknown): void {
    while (this.size > 0) this.next()?.reject(reason);
  }
}
