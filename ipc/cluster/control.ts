// A minion's control connection is HTTP/2. It fetches bundles with GET, and keeps one POST open, on which both sides
// send the frames that processes send each other.
import type { Http2Stream } from "node:http2";
import { Channel, type Transport } from "../channel.ts";
import { encodeFrame, FrameReader, Violation } from "../frames.ts";
import type { Dispatcher } from "../messages.ts";
import type { FrameListener } from "../socket.ts";

export const CONTROL_PATH = "/control";
/** In the response to that POST. It holds a `Greeting`, as JSON. */
export const GREETING_FIELD = "redoubt-front";
/** In megabytes. Node refuses new streams above it, and `Channel.isBehind` is the real bound. */
export const SESSION_MEMORY = 256;

/** Fits the largest broadcast, and is below the parent's frame limit, so that any frame can be relayed. */
const FRAME_LIMIT = 3 * 1024 * 1024;

export function controlChannel(
  stream: Http2Stream,
  dispatcher: Dispatcher,
  onEnd: (violation?: string) => void,
): Channel {
  return new Channel((listener) => new FrameStream(stream, listener), { dispatcher, frameLimit: FRAME_LIMIT, onEnd });
}

class FrameStream implements Transport {
  closed = false;
  readonly #stream: Http2Stream;

  constructor(stream: Http2Stream, listener: FrameListener) {
    const reader = new FrameReader(FRAME_LIMIT);
    const end = (violation?: string): void => {
      if (this.closed) return;
      this.close();
      listener.onEnd(violation);
    };
    this.#stream = stream;
    stream.on("data", (bytes: Buffer) => {
      try {
        if (!this.closed) for (const frame of reader.read(bytes)) listener.onFrame(frame);
      } catch (error) {
        if (!(error instanceof Violation)) throw error;
        end(error.message);
      }
    });
    for (const event of ["end", "error", "close"]) stream.on(event, () => end());
  }

  get backlog(): number {
    return this.#stream.writableLength;
  }

  send(frame: unknown): void {
    if (this.#stream.writable) this.#stream.write(encodeFrame(frame));
  }

  claimDescriptors(): number[] {
    return [];
  }

  readRemaining(): void {}

  close(): void {
    this.closed = true;
    this.#stream.end();
  }
}
