/**
 * Tells a request that its client has disconnected. Cheaper than an AbortSignal, which costs several simple requests to
 * make and so is made only on demand.
 */
export class DisconnectSignal {
  aborted = false;
  #controller?: AbortController;
  readonly #listeners: ((reason: unknown) => void)[] = [];

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.aborted) this.#controller.abort();
    return this.#controller.signal;
  }

  throwIfAborted(): void {
    if (this.aborted) throw this.signal.reason;
  }

  /** As `listen`, for as long as the request lasts, which saves making a Disposable. */
  onAbort(listener: (reason: unknown) => void): void {
    if (this.aborted) queueMicrotask(() => this.#notify(listener));
    this.#listeners.push(listener);
  }

  listen(listener: (reason: unknown) => void): Disposable {
    this.onAbort(listener);
    return { [Symbol.dispose]: () => this.#remove(listener) };
  }

  abort(): void {
    if (this.aborted) return;
    this.aborted = true;
    this.#controller?.abort();
    for (const listener of [...this.#listeners]) this.#notify(listener);
  }

  #notify(listener: (reason: unknown) => void): void {
    if (this.#remove(listener)) listener(this.signal.reason);
  }

  /** Returns false if it had been removed already. */
  #remove(listener: (reason: unknown) => void): boolean {
    const index = this.#listeners.lastIndexOf(listener);
    if (index >= 0) this.#listeners.splice(index, 1);
    return index >= 0;
  }
}
