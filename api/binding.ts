import { isMainThread } from "node:worker_threads";

/** A slot for a part of the API that the worker implements. Applications never see this class. */
export class WorkerBinding<T> {
  readonly #name: string;
  #implementation?: T;

  constructor(name: string) {
    this.#name = name;
  }

  provide(implementation: T): void {
    this.#implementation = implementation;
  }

  get(): T {
    if (this.#implementation) return this.#implementation;
    if (!isMainThread) throw new Error(`${this.#name} does not work in a task or another thread; use it in the worker`);
    throw new Error(`${this.#name} works only in a Redoubt worker; start the application with "redoubt run"`);
  }
}
