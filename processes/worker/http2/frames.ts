// The little of HTTP/2's framing that Node's session does not show or cannot send.

const PREFACE_SIZE = 24;
const FRAME_HEADER_SIZE = 9;
const HEADERS = 0x1;
const CONTINUATION = 0x9;
const END_HEADERS = 0x4;

/**
 * A GOAWAY that still admits every stream (RFC 9113 §6.8). Were the session to send it, nghttp2 would ignore
 * the requests that are on their way.
 */
export const SHUTDOWN_NOTICE: Buffer = Buffer.from([0, 0, 8, 0x7, 0, 0, 0, 0, 0, 0x7f, 0xff, 0xff, 0xff, 0, 0, 0, 0]);

/** Follows the boundaries of a client's frames, to tell when it is in the middle of a request's head. */
export class HeadTracker {
  /** How many have begun. */
  count = 0;
  isInHead = false;
  readonly #header = Buffer.alloc(FRAME_HEADER_SIZE);
  #filled = 0;
  #toSkip = PREFACE_SIZE;
  #endsHead = false;

  read(bytes: Buffer): void {
    for (let offset = 0; offset < bytes.length; ) {
      if (this.#toSkip > 0) {
        const skipped = Math.min(this.#toSkip, bytes.length - offset);
        this.#toSkip -= skipped;
        offset += skipped;
      } else {
        this.#header[this.#filled++] = bytes[offset++] as number;
        if (this.#filled === FRAME_HEADER_SIZE) this.#beginFrame();
      }
      if (this.#toSkip === 0 && this.#endsHead) this.isInHead = false;
    }
  }

  #beginFrame(): void {
    const type = this.#header.readUInt8(3);
    this.#filled = 0;
    this.#toSkip = this.#header.readUIntBE(0, 3);
    this.#endsHead = (type === HEADERS || type === CONTINUATION) && (this.#header.readUInt8(4) & END_HEADERS) !== 0;
    if (type !== HEADERS) return;
    this.count++;
    this.isInHead = true;
  }
}
