/** Each order under way has a lock to keep fresh, and may have a value in a TXT record that all names share. */
const MAX_ORDERS = 32;

/** Limits how many names are ordered at once. */
export class OrderSlots {
  readonly #waiting: (() => void)[] = [];
  #free = MAX_ORDERS;

  async run<T>(order: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await order();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#free++;
    }
  }
}
