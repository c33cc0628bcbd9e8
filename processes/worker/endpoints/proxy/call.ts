// One request to an upstream and its response, whatever the version of HTTP.
import type { HeaderList } from "../../core/headers.ts";
import type { OutgoingConnection } from "../../transport/connection/outgoing.ts";
import type { ResponseHead } from "../../transport/http1/response-parser.compat.ts";

export interface UpstreamRequest {
  method: string;
  target: string;
  /** For HTTP/1.1, with `host` first, and with the framing of the body. */
  headers: HeaderList;
  body: "none" | "sized" | "chunked";
  /** The protocol to switch to. */
  upgrade?: string;
  /** Whether the client has said that it takes trailers. */
  wantsTrailers?: boolean;
}

/** After `ended`, `switched` or `broken`, nothing more is called. */
export interface CallListener {
  /** A 103 has come. */
  hinted(headers: HeaderList): void;
  responded(head: ResponseHead): void;
  /** The bytes are valid only during the call. */
  data(chunk: Buffer): void;
  /** Trailers come in the form of a head's fields. */
  ended(trailers?: readonly string[]): void;
  /** The listener takes the connection over. `early` is what has come of the new protocol. */
  switched(head: ResponseHead, connection: OutgoingConnection, early: Buffer): void;
  broken(error: Error): void;
  /** More of the body may be written. */
  drained(): void;
  /** The time given to `expireIn` has passed. */
  expired(): void;
}

export interface Call {
  listener: CallListener;
  readonly isHttp2: boolean;
  readonly isOpen: boolean;
  /** Whether all that was written has left the process. */
  readonly isFlushed: boolean;
  /** Returns false if the caller should wait for `drained`. */
  write(chunk: Buffer): boolean;
  /** Ends the body, if the request has one. Only HTTP/2 sends the trailers. */
  end(trailers: HeaderList): void;
  setReading(reading: boolean): void;
  expireIn(delay: number): void;
  /** Keeps its connection from carrying later requests. */
  forbidReuse(): void;
  /** Must be called, and called last. It breaks off whatever is not whole. */
  release(): void;
}

/** A connection that can take a request now. */
export interface UpstreamConnection {
  send(request: UpstreamRequest, listener: CallListener): Call;
}

export class UpstreamTimeout extends Error {}

/** A connection that had been idle closed without an answer. The upstream may or may not have seen the request. */
export class StaleConnection extends Error {}

/** The upstream has said that it has not acted on the request. */
export class RefusedRequest extends Error {
  readonly needsHttp1: boolean;

  constructor(message: string, needsHttp1: boolean) {
    super(message);
    this.needsHttp1 = needsHttp1;
  }
}

function ignore(): void {}

export const NO_LISTENER: CallListener = {
  hinted: ignore,
  responded: ignore,
  data: ignore,
  ended: ignore,
  switched: (_head, connection) => connection.destroy(),
  broken: ignore,
  drained: ignore,
  expired: ignore,
};
