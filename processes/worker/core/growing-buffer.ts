const EMPTY: Buffer = Buffer.alloc(0);

/**
 * Gathers chunks in one buffer. A list would cost hundreds of bytes per chunk, and a client can send one byte at a
 * time.
 */
export class GrowingBuffer {
  #buffer = EMPTY;
  #size = 0;

  get bytes(): Buffer {
    return this.#buffer.subarray(0, this.#size);
  }

  /** The chunk must not change afterwards. */
  append(chunk: Buffer): void {
    const size = this.#size + chunk.length;
    if (this.#size === 0) {
      this.#buffer = chunk;
    } else {
      if (size > this.#buffer.length) {
        const larger = Buffer.alloc(Math.max(size, 2 * this.#size));
        larger.set(this.bytes);
        this.#buffer = larger;
      }
      this.#buffer.set(chunk, this.#size);
    }
    this.#size = size;
  }
}
