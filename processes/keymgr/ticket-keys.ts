import { randomBytes } from "node:crypto";

/** A name, a cipher key and a MAC key. */
const KEY_BYTES = 16 + 32 + 32;

/** The keys that encrypt session tickets in every worker. They are never stored. */
export class TicketKeys {
  readonly #onChange: (keys: string) => void;
  #keys = [randomBytes(KEY_BYTES)];
  #interval?: number;
  #timer?: NodeJS.Timeout;

  constructor(onChange: (keys: string) => void) {
    this.#onChange = onChange;
  }

  /** The newest key and the one before it, in base64. */
  get current(): string {
    return Buffer.concat(this.#keys).toString("base64");
  }

  rotateEvery(interval: number): void {
    // Frequent reloads must not put rotation off.
    if (interval === this.#interval) return;
    this.#interval = interval;
    clearInterval(this.#timer);
    this.#timer = setInterval(() => {
      this.#keys = [randomBytes(KEY_BYTES), ...this.#keys.slice(0, 1)];
      this.#onChange(this.current);
    }, interval);
  }
}
