import { Transform, type TransformCallback } from "node:stream";

const CLOSE_OPCODE = 8;
const MASKED = 0x80;

/** Relays one direction of a WebSocket unchanged, and tracks frame boundaries so that it can insert a close frame. */
export class FrameRelay extends Transform {
  readonly #closeFrame: Buffer;
  readonly #holdLimit: number;
  /** As much of a frame's header as has arrived. */
  #header: number[] = [];
  #payloadLeft = 0;
  /** The start of a frame that is not whole yet. */
  #held: Buffer[] = [];
  #heldBytes = 0;
  /** Whether what has been passed on stops inside a frame. */
  #isMidFrame = false;
  #hasSeenClose = false;
  #state: "open" | "leaving" | "left" = "open";

  /** Holds back up to `holdLimit` bytes of a partial frame, so that a stalled sender cannot delay the close frame. */
  constructor(closeFrame: Buffer, holdLimit: number) {
    super();
    this.#closeFrame = closeFrame;
    this.#holdLimit = holdLimit;
  }

  /** Sends the close frame and ends, at the next frame boundary. */
  leave(): void {
    if (this.#state !== "open") return;
    this.#state = "leaving";
    if (!this.#isMidFrame) this.#sendCloseFrame();
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    if (this.#state === "left") return done();
    const whole = this.#scan(chunk);
    if (whole > 0) {
      this.#hold(chunk.subarray(0, whole));
      this.#release(false);
    }
    if (whole > 0 && this.#state === "leaving") {
      this.#sendCloseFrame();
    } else if (whole < chunk.length) {
      this.#hold(chunk.subarray(whole));
      if (this.#isMidFrame || this.#heldBytes > this.#holdLimit) this.#release(true);
    }
    done();
  }

  override _flush(done: TransformCallback): void {
    this.#state = "left";
    done();
  }

  /** Returns the end of the last complete frame in `chunk` (of the first, when leaving), or 0 if there is none. */
  #scan(chunk: Buffer): number {
    let whole = 0;
    let offset = 0;
    while (offset < chunk.length && (whole === 0 || this.#state === "open")) {
      const skipped = Math.min(this.#payloadLeft, chunk.length - offset);
      this.#payloadLeft -= skipped;
      offset += skipped;
      if (skipped === 0) this.#readHeader(chunk[offset++] as number);
      if (this.#payloadLeft === 0 && this.#header.length === 0) whole = offset;
    }
    return whole;
  }

  /** RFC 6455, section 5.2. */
  #readHeader(byte: number): void {
    const header = this.#header;
    header.push(byte);
    const [first = 0, second = 0] = header;
    const shortLength = second & ~MASKED;
    const lengthEnd = shortLength === 127 ? 10 : shortLength === 126 ? 4 : 2;
    if (header.length < lengthEnd + (second & MASKED ? 4 : 0)) return;
    this.#payloadLeft =
      lengthEnd === 2 ? shortLength : header.slice(2, lengthEnd).reduce((length, next) => length * 256 + next);
    this.#hasSeenClose ||= (first & 0x0f) === CLOSE_OPCODE;
    this.#header = [];
  }

  #hold(bytes: Buffer): void {
    this.#held.push(bytes);
    this.#heldBytes += bytes.length;
  }

  #release(isMidFrame: boolean): void {
    this.#isMidFrame = isMidFrame;
    this.#heldBytes = 0;
    for (const bytes of this.#held.splice(0)) this.push(bytes);
  }

  #sendCloseFrame(): void {
    this.#state = "left";
    if (!this.#hasSeenClose) this.push(this.#closeFrame);
    this.push(null);
  }
}

/** Relays one direction of any other protocol, of which it knows nothing. */
export class ByteRelay extends Transform {
  #hasLeft = false;

  leave(): void {
    if (!this.#hasLeft) this.push(null);
    this.#hasLeft = true;
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    done(null, this.#hasLeft ? undefined : chunk);
  }

  override _flush(done: TransformCallback): void {
    this.#hasLeft = true;
    done();
  }
}
