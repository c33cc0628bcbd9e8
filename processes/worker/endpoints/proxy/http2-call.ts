import { noteGarbage } from "../../../../native/garbage.compat.ts";
import { findHeader, type HeaderList } from "../../core/headers.ts";
import { endToEndHeaders } from "../../core/hop-by-hop.ts";
import { fieldLines } from "../../transport/http2/head.ts";
import { ErrorCode, type Stream, type StreamListener } from "../../transport/http2/stream.ts";
import { type Call, type CallListener, NO_LISTENER, RefusedRequest, StaleConnection } from "./call.ts";

interface Carrier {
  readonly isOpen: boolean;
  readonly isReused: boolean;
  retire(): void;
}

/** One request on a stream of an HTTP/2 connection to an upstream. nghttp2 has checked all that arrives. */
export class Http2Call implements Call, StreamListener {
  listener: CallListener;
  readonly isHttp2 = true;
  readonly #carrier: Carrier;
  readonly #stream: Stream;
  readonly #method: string;
  #hasResponse = false;
  #trailers?: readonly string[];
  #timer?: NodeJS.Timeout;

  constructor(carrier: Carrier, stream: Stream, method: string, listener: CallListener) {
    this.#carrier = carrier;
    this.#stream = stream;
    this.#method = method;
    this.listener = listener;
    stream.listener = this;
  }

  get isOpen(): boolean {
    return this.#stream.isOpen;
  }

  get isFlushed(): boolean {
    return !this.#stream.hasUnsent;
  }

  write(chunk: Buffer): boolean {
    return this.#stream.write(chunk, chunk.length);
  }

  end(trailers: HeaderList): void {
    this.#stream.endWithTrailers(fieldLines(trailers));
  }

  setReading(reading: boolean): void {
    this.#stream.setReading(reading);
  }

  /** The delay is always the same. */
  expireIn(delay: number): void {
    if (this.#timer) this.#timer.refresh();
    else this.#timer = setTimeout(() => this.listener.expired(), delay);
  }

  forbidReuse(): void {
    this.#carrier.retire();
  }

  release(): void {
    const stream = this.#stream;
    this.listener = NO_LISTENER;
    clearTimeout(this.#timer);
    if (!(stream.hasInputEnded && stream.isSent)) stream.reset(ErrorCode.cancel);
  }

  // From the stream.

  head(all: string[]): void {
    if (all[0] !== ":status") {
      this.#trailers = all;
      return;
    }
    const status = Number(all[1]);
    const fields = all.slice(2);
    const headers = endToEndHeaders(fields);
    if (status === 103) this.listener.hinted(headers);
    if (status < 200) return;
    const declared = findHeader(fields, "content-length");
    // gRPC tells an answer that is only a head from one with an empty body.
    const isEmpty = this.#stream.hasInputEnded && this.#method !== "HEAD";
    const length = isEmpty ? 0 : declared === undefined ? undefined : Number(declared);
    this.#hasResponse = true;
    if (status > 599) this.#break(new Error(`it answered with status ${status}`));
    else if (!Number.isSafeInteger(length ?? 0)) this.#break(new Error("its content-length is too large"));
    else {
      const mayHaveTrailers = !this.#stream.hasInputEnded && this.#method !== "HEAD";
      this.listener.responded({ status, fields, headers, length, keepAlive: true, upgrade: false, mayHaveTrailers });
    }
  }

  data(chunk: Buffer): void {
    noteGarbage(chunk.length);
    this.listener.data(chunk);
  }

  ended(): void {
    this.#lastListener().ended(this.#trailers);
  }

  progressed(): void {
    if (!this.#stream.isCongested) this.listener.drained();
  }

  closed(code: number): void {
    if (this.listener !== NO_LISTENER) this.#break(this.#errorFor(code));
  }

  #errorFor(code: number): Error {
    if (this.#hasResponse) return new Error("it broke its answer off");
    if (code === ErrorCode.refusedStream) return new RefusedRequest("it refused the request", false);
    if (code === ErrorCode.http1Required) return new RefusedRequest("it wants HTTP/1.1", true);
    if (this.#carrier.isOpen) return new Error(`the request's stream was reset with code ${code}`);
    return new (this.#carrier.isReused ? StaleConnection : Error)("it closed the connection without an answer");
  }

  #break(error: Error): void {
    this.#lastListener().broken(error);
  }

  #lastListener(): CallListener {
    const { listener } = this;
    this.listener = NO_LISTENER;
    return listener;
  }
}
