import { Buffer } from "node:buffer";

const NOT_PLAIN = /[^\t\n\r -~]/;

/** A few bytes, which may be given as Latin-1 text. A Buffer of their own costs more than parsing a small JSON body. */
export class HeldChunk {
  #content: Buffer | string;

  constructor(content: Buffer | string) {
    this.#content = content;
  }

  get length(): number {
    return this.#content.length;
  }

  /** Not from the shared pool, through which the application would see other requests' bytes. */
  get bytes(): Buffer {
    if (typeof this.#content === "string") {
      const bytes = Buffer.allocUnsafeSlow(this.#content.length);
      bytes.write(this.#content, "latin1");
      this.#content = bytes;
    }
    return this.#content;
  }

  /** Set only if they are still text, and all printable ASCII or white space. */
  get ascii(): string | undefined {
    return typeof this.#content === "string" && !NOT_PLAIN.test(this.#content) ? this.#content : undefined;
  }
}
