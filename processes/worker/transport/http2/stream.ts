import { Writable } from "node:stream";
import type { Http2Session } from "../../../../native/http2.ts";
import { GrowingBuffer } from "../../core/growing-buffer.ts";

/** nghttp2 is given a body in pieces of this size, so that a slow reader holds no more of a copy. */
export const PIECE_SIZE: number = 64 * 1024;

export const ErrorCode = {
  none: 0x0,
  internal: 0x2,
  refusedStream: 0x7,
  cancel: 0x8,
  enhanceYourCalm: 0xb,
  http1Required: 0xd,
} as const;

export interface StreamListener {
  /** A response's head, an interim one, or trailers: names and values in turn. */
  head?(fields: string[]): void;
  data(chunk: Buffer): void;
  /** The peer's body is whole. */
  ended(): void;
  /** A piece has gone to the peer. */
  progressed?(): void;
  /** Always called, and called last. */
  closed(code: number): void;
}

function ignore(): void {}
const NO_LISTENER: StreamListener = { data: ignore, ended: ignore, closed: ignore };

interface Owner {
  /** Returns the native session, and schedules a flush. */
  change(): Http2Session;
}

/** One HTTP/2 stream, with flow control both ways. Once it has been reset or has closed, its methods do nothing. */
export class Stream {
  readonly id: number;
  listener = NO_LISTENER;
  isOpen = true;
  hasHead = false;
  hasInputEnded = false;
  /** Whether the end of its output has been queued, and whether it has been sent. */
  isEnding = false;
  isSent = false;
  /** Incremented by the connection's stall check. Progress resets it. */
  idleChecks = 0;
  /** Bytes of its output that have been put into frames. Exact once it has closed. */
  framedBytes = 0;
  readonly #owner: Owner;
  /** Bytes that nghttp2 has yet to send, and what waits behind them. */
  #unsent = 0;
  #waiting?: Uint8Array[];
  /** Set while reading is paused. */
  #held?: GrowingBuffer;
  #writable?: Writable;
  #onDrain?: () => void;

  constructor(owner: Owner, id: number) {
    this.#owner = owner;
    this.id = id;
  }

  get isCongested(): boolean {
    return this.#unsent >= PIECE_SIZE;
  }

  /** Even the frame that ends a stream waits for an open window. */
  get hasUnsent(): boolean {
    return this.isOpen && !this.isSent && (this.#unsent > 0 || this.isEnding);
  }

  /** Its output, for piping. */
  get writable(): Writable {
    this.#writable ??= new Writable({
      write: (chunk: Buffer, _encoding, done) => {
        if (this.write(chunk, chunk.length)) done();
        else this.#onDrain = done;
      },
      final: (done) => {
        this.end();
        done();
      },
    });
    return this.#writable;
  }

  inform(head: string): void {
    if (this.isOpen) this.#owner.change().inform(this.id, head);
  }

  respond(head: string, hasBody: boolean): void {
    if (!this.isOpen || this.isEnding) return;
    this.hasHead = true;
    this.isEnding = !hasBody;
    this.#owner.change().respond(this.id, head, hasBody);
  }

  /** The caller may reuse its buffer. Returns false if it should wait for progress. */
  write(chunk: string | Uint8Array, size: number): boolean {
    if (!this.isOpen || this.isEnding) return false;
    if (this.#unsent + size > PIECE_SIZE) this.#queue(Buffer.from(chunk));
    else if (size > 0) this.#handOver(chunk, size, false);
    return !this.isCongested;
  }

  /** Large bytes are not copied, or a client could have one copy held for each stream that it does not read. */
  end(chunk: string | Uint8Array = "", size: number = 0): void {
    if (!this.isOpen || this.isEnding) return;
    this.isEnding = true;
    if (this.#unsent + size > PIECE_SIZE) this.#queue(typeof chunk === "string" ? Buffer.from(chunk) : chunk);
    else if (!this.#waiting?.length) this.#handOver(chunk, size, true);
  }

  /** Takes header lines, which may be none. */
  endWithTrailers(trailers: string): void {
    if (trailers !== "" && this.isOpen && !this.isEnding) this.#owner.change().setTrailers(this.id, trailers);
    this.end();
  }

  reset(code: number): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.#waiting = undefined;
    this.#owner.change().reset(this.id, code);
  }

  setReading(reading: boolean): void {
    if (reading) this.#releaseHeld();
    else this.#held ??= new GrowingBuffer();
  }

  // The methods below are called by the session.

  onData(chunk: Buffer): void {
    if (this.#held) return this.#held.append(chunk);
    this.#owner.change().consume(this.id, chunk.length);
    if (this.isOpen) this.listener.data(chunk);
  }

  onEnd(): void {
    this.hasInputEnded = true;
    if (this.isOpen && !this.#held?.bytes.length) this.listener.ended();
  }

  onSent(isLast: boolean): void {
    this.framedBytes += this.#unsent;
    this.#unsent = 0;
    this.idleChecks = 0;
    this.isSent = isLast;
    this.#feed();
    this.listener.progressed?.();
    if (!this.#onDrain || this.isCongested) return;
    const done = this.#onDrain;
    this.#onDrain = undefined;
    done();
  }

  onClose(code: number): void {
    if (this.#unsent > 0) this.framedBytes += this.#unsent - this.#owner.change().unsent(this.id);
    // A body that arrived whole is still read, and one that did not must give its share of the window back.
    this.isEnding = true;
    this.isOpen &&= this.hasInputEnded;
    this.#releaseHeld();
    this.isOpen = false;
    this.#waiting = undefined;
    this.#writable?.destroy();
    this.listener.closed(code);
  }

  #releaseHeld(): void {
    const bytes = this.#held?.bytes;
    this.#held = undefined;
    if (!bytes?.length) return;
    this.onData(bytes);
    if (this.isOpen && this.hasInputEnded) this.listener.ended();
  }

  #queue(bytes: Uint8Array): void {
    this.#waiting ??= [];
    this.#waiting.push(bytes);
    this.#feed();
  }

  #feed(): void {
    const waiting = this.#waiting;
    while (waiting?.length && !this.isCongested) {
      const bytes = waiting[0] as Uint8Array;
      const size = Math.min(bytes.length, PIECE_SIZE - this.#unsent);
      if (size < bytes.length) waiting[0] = bytes.subarray(size);
      else waiting.shift();
      this.#handOver(bytes.subarray(0, size), size, this.isEnding && waiting.length === 0);
    }
  }

  #handOver(chunk: string | Uint8Array, size: number, isLast: boolean): void {
    this.#unsent += size;
    this.#owner.change().write(this.id, chunk, size, isLast);
  }
}
