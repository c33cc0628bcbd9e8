import type { ServerHttp2Stream } from "node:http2";

export const PIECE_SIZE: number = 64 * 1024;

export interface BodyListener {
  /** A piece has gone to the client. */
  progressed(): void;
  /** Nothing has gone for the whole of the time-out. Returns true to wait as long again. */
  stalled(): boolean;
}

/**
 * A response's body on its way through flow control. The stream gets it in pieces, because it reports only
 * whole writes as progress, and refuses new requests while its session holds too much.
 */
export class OutgoingBody {
  readonly #stream: ServerHttp2Stream;
  readonly #timeout: number;
  readonly #listener: BodyListener;
  readonly #waiting: Uint8Array[] = [];
  #isEnding = false;
  #timer?: NodeJS.Timeout;

  constructor(stream: ServerHttp2Stream, timeout: number, listener: BodyListener) {
    this.#stream = stream;
    this.#timeout = timeout;
    this.#listener = listener;
    stream.on("close", () => clearTimeout(this.#timer));
  }

  get isCongested(): boolean {
    return this.#stream.writableLength >= PIECE_SIZE;
  }

  /** The bytes must not change afterwards. */
  write(bytes: Uint8Array): void {
    this.#waiting.push(bytes);
    this.#feed();
  }

  end(): void {
    this.#isEnding = true;
    this.#feed();
  }

  #feed(): void {
    const stream = this.#stream;
    const waiting = this.#waiting;
    if (stream.closed) return;
    while (waiting.length > 0 && !this.isCongested) {
      const bytes = waiting[0] as Uint8Array;
      if (bytes.length > PIECE_SIZE) waiting[0] = bytes.subarray(PIECE_SIZE);
      else waiting.shift();
      stream.write(bytes.subarray(0, PIECE_SIZE), this.#onSent);
    }
    if (this.#isEnding && waiting.length === 0 && !stream.writableEnded) stream.end();
    // Even the frame that ends a stream waits for an open window.
    if (stream.writableLength > 0 || this.#isEnding) this.#timer ??= setTimeout(this.#onTimeout, this.#timeout);
  }

  readonly #onSent = (): void => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#feed();
    this.#listener.progressed();
  };

  readonly #onTimeout = (): void => {
    if (this.#listener.stalled()) this.#timer?.refresh();
  };
}
