export interface CallbackQueueListener {
  /** A task threw, or its promise was rejected. */
  failed(name: string, error: unknown): void;
  /** No task is waiting any more. */
  caughtUp(): void;
}

/** Runs a socket's callbacks in order and one at a time. Synchronous ones cost no promise. */
export class CallbackQueue {
  readonly #listener: CallbackQueueListener;
  readonly #waiting: { name: string; task: () => unknown }[] = [];
  #isRunning = false;

  constructor(listener: CallbackQueueListener) {
    this.#listener = listener;
  }

  get isBackedUp(): boolean {
    return this.#waiting.length > 0;
  }

  add(name: string, task: () => unknown): void {
    this.#waiting.push({ name, task });
    if (!this.#isRunning) this.#run();
  }

  #run(): void {
    this.#isRunning = true;
    for (let next = this.#waiting.shift(); next; next = this.#waiting.shift()) {
      const { name, task } = next;
      if (!this.isBackedUp) this.#listener.caughtUp();
      try {
        const result = task() as PromiseLike<unknown> | undefined;
        if (typeof result?.then !== "function") continue;
        Promise.resolve(result)
          .catch((error) => this.#listener.failed(name, error))
          .then(() => this.#run());
        return;
      } catch (error) {
        this.#listener.failed(name, error);
      }
    }
    this.#isRunning = false;
  }
}
