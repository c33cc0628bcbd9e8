import { Http2Setting } from "../../../../native/http2.ts";
import { NEVER } from "../../transport/connection/connection.ts";
import type { OutgoingConnection, OutgoingProtocol } from "../../transport/connection/outgoing.ts";
import { MAX_RESPONSE_HEAD } from "../../transport/http1/response-parser.compat.ts";
import { fieldLines } from "../../transport/http2/head.ts";
import { Session, type SessionListener, type Transport } from "../../transport/http2/session.ts";
import type { Call, CallListener, UpstreamConnection, UpstreamRequest } from "./call.ts";
import { Http2Call } from "./http2-call.ts";

/** Beyond this many at once, or as many as the upstream takes, another connection is made. */
const MAX_STREAMS = 1000;
/** A session has 2^30 stream ids. */
const MAX_REQUESTS = 2 ** 29;
/** How long the upstream has to close, once the session is over. */
const LINGER = 2000;

const OPTIONS = {
  isServer: false,
  isShared: true,
  settings: [
    [Http2Setting.enablePush, 0],
    [Http2Setting.initialWindowSize, 256 * 1024],
    [Http2Setting.maxHeaderListSize, MAX_RESPONSE_HEAD],
  ].flat(),
  // Each stream has its own window. A shared limit would let one slow client hold the others up.
  connectionWindow: 2 ** 31 - 1,
  maxSentHead: 1024 * 1024,
  maxQueuedFrames: 10 * MAX_STREAMS,
};

export interface Http2Owner {
  readonly scheme: "http" | "https";
  readonly idleTime: number;
  /** The upstream has sent its settings, and so has said how many streams it takes. */
  ready(): void;
  /** It takes no more requests. */
  retired(): void;
}

/** HTTP/2 on one connection to an upstream, which all clients share. */
export class Http2Upstream implements UpstreamConnection, OutgoingProtocol, Transport, SessionListener {
  readonly #connection: OutgoingConnection;
  readonly #owner: Http2Owner;
  readonly #session: Session;
  #state: "starting" | "open" | "retired" = "starting";
  #maxStreams = 0;
  #requests = 0;
  #hasServed = false;

  constructor(connection: OutgoingConnection, owner: Http2Owner) {
    this.#connection = connection;
    this.#owner = owner;
    this.#session = new Session(OPTIONS, this, this);
    connection.protocol = this;
  }

  get hasRoom(): boolean {
    return this.#state === "open" && this.#session.isOpen && this.#session.streams.size < this.#maxStreams;
  }

  get isOpen(): boolean {
    return this.#session.isOpen;
  }

  /** Whether it has carried a request to its end. */
  get isReused(): boolean {
    return this.#hasServed;
  }

  send({ method, target, headers, body, wantsTrailers }: UpstreamRequest, listener: CallListener): Call {
    const [, authority, ...others] = headers;
    if (body === "chunked") others.splice(others.findIndex(isTransferEncoding), 2);
    const start = `:method: ${method}\r\n:scheme: ${this.#owner.scheme}\r\n:authority: ${authority}\r\n:path: ${target}\r\n`;
    const head = start + fieldLines(others) + (wantsTrailers ? "te: trailers\r\n" : "");
    const call = new Http2Call(this, this.#session.request(head, body !== "none"), method, listener);
    this.#connection.deadline = NEVER;
    if (++this.#requests === MAX_REQUESTS) this.retire();
    return call;
  }

  /** Takes no more requests, and closes once the active ones are over. */
  retire(): void {
    if (this.#state !== "retired") {
      this.#state = "retired";
      this.#owner.retired();
    }
    if (this.#session.streams.size === 0) this.#session.close();
  }

  // From the connection.

  received(bytes: Buffer): void {
    this.#session.receive(bytes);
  }

  drained(): void {
    this.#session.flush();
  }

  expired(): void {
    if (this.#session.isOpen) this.retire();
    else this.#connection.destroy();
  }

  peerEnded(): void {
    this.#connection.destroy();
    this.#session.destroy();
  }

  closed(): void {
    this.#session.destroy();
  }

  // From the session.

  get isCongested(): boolean {
    return this.#connection.isCongested;
  }

  write(bytes: Buffer): void {
    this.#connection.write("", bytes);
  }

  end(): void {
    this.retire();
    this.#connection.halfClose();
    this.#connection.expireIn(LINGER);
  }

  streamClosed(): void {
    if (!this.#session.isOpen) return;
    this.#hasServed = true;
    if (this.#state === "retired") this.retire();
    else if (this.#session.streams.size === 0) this.#connection.expireIn(this.#owner.idleTime);
  }

  noticed(frame: "settings" | "goaway" | "invalid"): void {
    if (frame === "goaway") this.retire();
    if (frame !== "settings") return;
    // With none, nghttp2 holds a request back until there is room.
    this.#maxStreams = Math.max(1, Math.min(this.#session.remoteMaxStreams, MAX_STREAMS));
    if (this.#state !== "starting") return;
    this.#state = "open";
    this.#connection.expireIn(this.#owner.idleTime);
    this.#owner.ready();
  }
}

function isTransferEncoding(text: string, index: number): boolean {
  return index % 2 === 0 && text === "transfer-encoding";
}
