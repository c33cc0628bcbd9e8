import { Readable } from "node:stream";
import { RequestError } from "../../../api/request-error.ts";
import { noteGarbage } from "../../../native/garbage.compat.ts";
import type { HttpSettings } from "../../../settings/model.ts";
import { BodyClock } from "./body-clock.ts";

export interface BodySource {
  /** Called whenever the reader wants more. */
  wanted(): void;
  full(): void;
  /** There is no reason if the client has merely left. */
  failed(status: number, reason?: string): void;
}

/** A request's body, within its limits of size and time. It ends with a RequestError if it is incomplete. */
export class IncomingBody extends Readable {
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
  /** Whether the client has been made to wait, because the reader is behind. */
  #isHeldBack = false;

  constructor(source: BodySource, declaredLength: number | undefined, limit: number) {
    super();
    this.#source = source;
    this.declaredLength = declaredLength;
    this.limit = limit;
    // The exchange reports a failure to the client, so an error must not crash the worker when nobody is reading.
    this.on("error", () => {});
  }

  /** Called when the request starts being served, so that time in a pipeline's queue does not count. */
  startClock(http: HttpSettings, awaitsContinue: boolean): void {
    if (this.isComplete || this.destroyed) return;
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

  receive(chunk: Buffer): void {
    if (this.destroyed) return;
    this.#received += chunk.length;
    this.#clock?.received(chunk.length);
    noteGarbage(chunk.length);
    if (this.#received > this.limit) this.fail(413, this.#excess);
    else if (!this.push(chunk)) this.#holdBack();
  }

  complete(): void {
    if (this.destroyed) return;
    this.#clock?.stop();
    this.isComplete = true;
    this.push(null);
  }

  fail(status: number, reason?: string): void {
    if (this.isComplete || this.destroyed) return;
    this.abandon(status, reason);
    this.#source.failed(status, reason);
  }

  /** Fails the readers of a body that will never be complete. */
  abandon(status: number = 400, reason: string = "the request's body is incomplete"): void {
    if (this.isComplete) return;
    this.#clock?.stop();
    this.destroy(new RequestError(status, reason));
  }

  override _read(): void {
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
