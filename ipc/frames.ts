// A frame is a little-endian 32-bit length followed by that many bytes of JSON.

const PREFIX = 4;

/** A peer broke the rules. It is ended, and the receiver carries on. */
export class Violation extends Error {}

export function encodeFrame(value: unknown): Buffer {
  const json = JSON.stringify(value);
  const frame = Buffer.allocUnsafe(PREFIX + Buffer.byteLength(json));
  frame.writeUInt32LE(frame.length - PREFIX);
  frame.write(json, PREFIX);
  return frame;
}

export class FrameReader {
  readonly #limit: number;
  #chunks: Buffer[] = [];
  #buffered = 0;
  #needed = PREFIX;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Returns the frames that `bytes` completes. The caller may reuse `bytes` afterwards. */
  read(bytes: Buffer): unknown[] {
    this.#buffered += bytes.length;
    if (this.#buffered < this.#needed) {
      this.#chunks.push(Buffer.from(bytes));
      return [];
    }

    const frames: unknown[] = [];
    const input = this.#chunks.length > 0 ? Buffer.concat([...this.#chunks, bytes]) : bytes;
    let start = 0;
    for (;;) {
      this.#buffered = input.length - start;
      this.#needed = PREFIX + (this.#buffered < PREFIX ? 0 : this.#lengthAt(input, start));
      if (this.#buffered < this.#needed) break;
      frames.push(parse(input.toString("utf8", start + PREFIX, start + this.#needed)));
      start += this.#needed;
    }
    this.#chunks = this.#buffered > 0 ? [Buffer.from(input.subarray(start))] : [];
    return frames;
  }

  #lengthAt(input: Buffer, start: number): number {
    const length = input.readUInt32LE(start);
    if (length > this.#limit) throw new Violation(`a frame of ${length} bytes; the limit is ${this.#limit}`);
    return length;
  }
}

function parse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    throw new Violation("a frame that is not JSON");
  }
}
