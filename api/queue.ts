import { Fifo, WaitQueue } from "./wait-queue.ts";

/**
 * Values in order of arrival, each for one consumer. It belongs to one worker.
 *
 * @example
 * const outbox = new Queue<Letter>(100);
 * background(async ({ signal }) => {
 *   for await (const letter of outbox.values({ signal })) await deliver(letter);
 * });
 */
export class Queue<T> implements AsyncIterable<T> {
  readonly #capacity: number;
  readonly #values = new Fifo<T>();
  readonly #producers = new WaitQueue<void, T>();
  readonly #consumers = new WaitQueue<T>();
  #closed?: { error: unknown; isFailure: boolean };

  /** @param capacity How many values it holds before `push` waits. It may be Infinity. */
  constructor(capacity: number) {
    this.#capacity = checkedLimit("a queue's capacity", capacity);
  }

  get size(): number {
    return this.#values.size;
  }

  /** Waits for room. Rejects if the queue is closed first. */
  async push(value: T, { signal }: { signal?: AbortSignal } = {}): Promise<void> {
    signal?.throwIfAborted();
    if (this.#closed) throw this.#closed.error;
    if (!this.tryPush(value)) await this.#producers.join(value, signal);
  }

  /** False if the queue is full or closed. */
  tryPush(value: T): boolean {
    if (this.#closed || this.size >= this.#capacity) return false;
    const consumer = this.#consumers.next();
    if (consumer) consumer.resolve(value);
    else this.#values.add(value);
    return true;
  }

  /** Waits for a value. Rejects once the queue is closed and empty. */
  async pop({ signal }: { signal?: AbortSignal } = {}): Promise<T> {
    signal?.throwIfAborted();
    if (this.size > 0) return this.tryPop() as T;
    if (this.#closed) throw this.#closed.error;
    return this.#consumers.join(undefined, signal);
  }

  /** Undefined if the queue is empty. */
  tryPop(): T | undefined {
    const value = this.#values.take();
    const producer = this.#producers.next();
    if (producer) this.#values.add(producer.value);
    producer?.resolve();
    return value;
  }

  /** Takes no more values. Those that it holds are still given out; then iteration ends, or throws `error`. */
  close(error?: unknown): void {
    this.#closed ??= { error: error ?? new Error("the queue is closed"), isFailure: error !== undefined };
    this.#producers.rejectAll(this.#closed.error);
    this.#consumers.rejectAll(this.#closed.error);
  }

  /** Pops until the queue is closed and empty. Leaving the loop leaves the queue open. */
  async *values(options: { signal?: AbortSignal } = {}): AsyncGenerator<T, void> {
    try {
      for (;;) yield await this.pop(options);
    } catch (error) {
      if (!this.#closed || this.#closed.isFailure || error !== this.#closed.error) throw error;
    }
  }

  [Symbol.asyncIterator](): AsyncGenerator<T, void> {
    return this.values();
  }
}

export function checkedLimit(name: string, limit: number): number {
  if (limit === Number.POSITIVE_INFINITY || (Number.isInteger(limit) && limit >= 1)) return limit;
  throw new RangeError(`${name} must be a whole number from 1, or Infinity, not ${limit}`);
}
