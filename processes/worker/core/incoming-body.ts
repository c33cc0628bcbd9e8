import { Readable } from "node:stream";
import { RequestError } from "../../../api/request-error.ts";
import { noteGarbage } from "../../../native/garbage.compat.ts";
import type { HttpSettings } from "../../../settings/model.ts";
import { BodyClock } from "./body-clock.ts";
import { HeldChunk } from "./held-chunk.ts";

/** A body of one chunk up to this size is held as it is, until somebody asks for a stream. */
const MAX_HELD = 16 * 1024;

export interface BodySource {
  /** Called whenever the reader wants more. */
  wanted(): void;
  full(): void;
  /** There is no reason if the client has merely left. */
  failed(status: number, reason?: string): void;
}

/** A request's body, within its limits of size and time. */
export class IncomingBody implements AsyncIterable<Buffer> {
  /** From content-length. */
  readonly declaredLength: number | undefined;
  /** Whether all of it has arrived. */
  isComplete = false;
  /** Names and values in turn, as sent. Set before the end, if there are any. */
  trailers?: readonly string[];
  /** The most bytes that it may have. */
  limit: number;
  readonly #source: BodySource;
  #directive = "http_body_max";
  #received = 0;
  #clock?: BodyClock;
  #held?: HeldChunk;
  #stream?: Readable;
  /** Whether the client has been made to wait, because the reader is behind. */
  #isHeldBack = false;

  constructor(source: BodySource, declaredLength: number | undefined, limit: number) {
    this.#source = source;
    this.declaredLength = declaredLength;
    this.limit = limit;
  }

  /** It ends with a RequestError if the body is incomplete. */
  get stream(): Readable {
    if (this.#stream) return this.#stream;
    // The exchange reports a failure to the client, so an error must not crash the worker when nobody is reading.
    this.#stream = new Readable({ read: () => this.#readMore() }).on("error", () => {});
    if (this.#held) this.#stream.push(this.#held.bytes);
    if (this.isComplete) this.#stream.push(null);
    this.#held = undefined;
    return this.#stream;
  }

  /** All of a small body that has arrived in one chunk, unless `stream` has taken it over. */
  get held(): HeldChunk | undefined {
    return this.isComplete ? this.#held : undefined;
  }

  get whole(): Buffer | undefined {
    return this.held?.bytes;
  }

  get error(): Error | undefined {
    return this.#stream?.errored ?? undefined;
  }

  [Symbol.asyncIterator](): AsyncIterator<Buffer> {
    return this.stream[Symbol.asyncIterator]();
  }

  /** Called when the request starts being served, so that time in a pipeline's queue does not count. */
  startClock(http: HttpSettings, awaitsContinue: boolean): void {
    if (this.isComplete || this.#stream?.destroyed) return;
    this.#clock = new BodyClock(http, (reason) => this.fail(408, reason));
    if (this.#isHeldBack || awaitsContinue) this.#clock.pause();
  }

  /** Sets the limit of the route. If the body is known to be over it, returns what to log. */
  limitTo(limit: number, directive: string): string | undefined {
    this.limit = limit;
    this.#directive = directive;
    return (this.declaredLength ?? this.#received) > limit ? this.#excess : undefined;
  }

  get #excess(): string {
    return `the request's body is larger than ${this.#directive}`;
  }

  /** A string stands for its Latin-1 bytes. */
  receive(chunk: Buffer | string): void {
    if (this.#stream?.destroyed) return;
    this.#received += chunk.length;
    this.#clock?.received(chunk.length);
    noteGarbage(chunk.length);
    if (this.#received > this.limit) this.fail(413, this.#excess);
    else if (!this.#stream && !this.#held && chunk.length <= MAX_HELD) this.#held = new HeldChunk(chunk);
    else if (!this.stream.push(chunk, "latin1")) this.#holdBack();
  }

  complete(): void {
    if (this.#stream?.destroyed) return;
    this.#clock?.stop();
    this.isComplete = true;
    this.#stream?.push(null);
  }

  fail(status: number, reason?: string): void {
    if (this.isComplete || this.#stream?.destroyed) return;
    this.abandon(status, reason);
    this.#source.failed(status, reason);
  }

  /** Fails the readers of a body that will never be complete. */
  abandon(status: number = 400, reason: string = "the request's body is incomplete"): void {
    if (this.isComplete) return;
    this.#clock?.stop();
    this.stream.destroy(new RequestError(status, reason));
  }

  #readMore(): void {
    this.#isHeldBack = false;
    this.#clock?.resume();
    this.#source.wanted();
  }

  #holdBack(): void {
    this.#isHeldBack = true;
    this.#clock?.pause();
    this.#source.full();
  }
}
