/** A part of the API that the worker implements. Applications never see this class. */
export class Provision<T> {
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
    throw new Error(`${this.#name} works only in a Redoubt worker; start the application with "redoubt run"`);
  }
}
