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
  read(bytes: Uint8Array): unknown[] {
    this.#chunks.push(Buffer.from(bytes));
    this.#buffered += bytes.length;
    if (this.#buffered < this.#needed) return [];

    const frames: unknown[] = [];
    let rest = Buffer.concat(this.#chunks);
    for (;;) {
      this.#needed = PREFIX + (rest.length < PREFIX ? 0 : this.#lengthOf(rest));
      if (rest.length < this.#needed) break;
      frames.push(parse(rest.toString("utf8", PREFIX, this.#needed)));
      rest = rest.subarray(this.#needed);
    }
    this.#chunks = rest.length > 0 ? [rest] : [];
    this.#buffered = rest.length;
    return frames;
  }

  #lengthOf(frame: Buffer): number {
    const length = frame.readUInt32LE();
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
