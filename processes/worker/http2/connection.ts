import type { ServerHttp2Session, ServerHttp2Stream, ServerOptions } from "node:http2";
import { log, ThrottledLog } from "../../../ipc/log.ts";
import type { HttpSettings } from "../../../settings/model.ts";
import { type Connection, NEVER } from "../connection/connection.ts";
import { ConnectionStream } from "../connection/stream.ts";
import type { Service } from "../http/exchange.ts";
import { Allowance } from "./allowance.ts";
import { Http2Exchange } from "./exchange.ts";
import { HeadTracker, SHUTDOWN_NOTICE } from "./frames.ts";
import { readHead } from "./head.ts";

const MEBIBYTE = 1024 * 1024;
const STREAM_WINDOW = MEBIBYTE;
const CONNECTION_WINDOW = 8 * MEBIBYTE;
/** Far above http_header_max, so that a head that is too large can still be read and answered with 431. */
const MAX_HEADER_LIST = 128 * 1024;
/** What HTTP/2 adds to the size of each field in that list. */
const FIELD_OVERHEAD = 32;
/** How long after the notice of a shutdown the requests that crossed with it are still taken. */
const NOTICE_PERIOD = 2000;

const CANCEL = 0x8;
const ENHANCE_YOUR_CALM = 0xb;

const floods = new ThrottledLog("HTTP/2 floods", log.info);

function sessionOptions({ http2MaxStreams }: HttpSettings): ServerOptions {
  return {
    settings: {
      maxConcurrentStreams: http2MaxStreams,
      initialWindowSize: STREAM_WINDOW,
      maxHeaderListSize: MAX_HEADER_LIST,
    },
    maxHeaderListPairs: MAX_HEADER_LIST / FIELD_OVERHEAD,
    // In megabytes: room for every stream's head and two pieces of its response.
    maxSessionMemory: 10 + Math.ceil(http2MaxStreams / 4),
    maxSessionInvalidFrames: 100,
    maxSendHeaderBlockLength: MEBIBYTE,
    // Node would throw on a response that HTTP/1 sends, and drop a request's field in silence.
    strictSingleValueFields: false,
    strictFieldWhitespaceValidation: false,
  };
}

/** HTTP/2 on one connection: Node's session, with the limits and deadlines that it lacks. */
export class Http2Connection {
  readonly connection: Connection;
  readonly service: Service;
  readonly #transport: ConnectionStream;
  readonly #session: ServerHttp2Session;
  readonly #heads = new HeadTracker();
  readonly #resets = new Allowance(500, 30);
  readonly #pings = new Allowance(1000, 100);
  /** What the connection's deadline is for. A number is that of a head that has begun. */
  #awaited: number | "request" | "nothing" = 1;
  #openStreams = 0;
  #hasServed = false;
  #progressedAt = 0;
  #noticePeriod?: NodeJS.Timeout;

  constructor(connection: Connection, service: Service) {
    this.connection = connection;
    this.service = service;
    this.#transport = new ConnectionStream(connection);
    const { performServerHandshake } = process.getBuiltinModule("node:http2");
    this.#session = performServerHandshake(this.#transport, sessionOptions(service.http));
  }

  start(): void {
    const session = this.#session;
    session.setLocalWindowSize(CONNECTION_WINDOW);
    session.on("stream", (stream, _headers, _flags, fields) => this.#serve(stream, fields));
    session.on("ping", () => this.#spend(this.#pings, "pings"));
    session.on("remoteSettings", () => this.#spend(this.#pings, "settings"));
    // The client has been told of its mistake, and the session has closed.
    session.on("error", () => {});
    session.on("close", () => clearTimeout(this.#noticePeriod));

    const transport = this.#transport;
    transport.on("data", (bytes: Buffer) => {
      this.#heads.read(bytes);
      this.#settleDeadline();
    });
    transport.on("expire", () => (this.#awaited === "request" ? this.#retire() : this.#cutOff(CANCEL)));
    transport.on("retire", () => this.#retire());
    for (const event of ["evict", "end", "close"]) transport.on(event, () => this.#cutOff(CANCEL));
    this.connection.expireIn(this.service.http.headerTimeout);
  }

  /** Whether a stream that gets nothing sent may only be waiting for its turn. */
  get isBusyWithOthers(): boolean {
    // The connection has its own time-out for a client that reads nothing.
    if (this.connection.isCongested) return true;
    const isMoving = performance.now() - this.#progressedAt < this.service.http.sendTimeout / 2;
    return isMoving && (this.#session.state.remoteWindowSize ?? 0) <= 0;
  }

  noteProgress(): void {
    this.#progressedAt = performance.now();
  }

  /** Counts a request that was given up, whether the client reset it or made the server do so. */
  noteReset(): void {
    this.#spend(this.#resets, "resets");
  }

  #serve(stream: ServerHttp2Stream, fields: string[]): void {
    // A reset is an error to Node. The exchange learns of it when the stream closes.
    stream.on("error", () => {});
    if (stream.closed) return this.noteReset();
    this.#openStreams++;
    stream.on("close", () => {
      this.#openStreams--;
      this.#settleDeadline();
    });
    if (!this.#hasServed) {
      this.#hasServed = true;
      if (this.#noticePeriod) this.#giveNotice();
      else if (this.service.http.keepAliveTime === 0) this.#retire();
    }
    this.#settleDeadline();
    new Http2Exchange(this, stream, readHead(fields, this.service.http.headerMax)).start();
  }

  #settleDeadline(): void {
    // The first head's time has been running since the connection opened.
    if (!this.#hasServed || !this.connection.isOpen) return;
    const awaited = this.#heads.isInHead ? this.#heads.count : this.#openStreams === 0 ? "request" : "nothing";
    if (awaited === this.#awaited) return;
    this.#awaited = awaited;
    const { headerTimeout, keepAliveTime } = this.service.http;
    this.connection.expireIn(awaited === "nothing" ? NEVER : awaited === "request" ? keepAliveTime : headerTimeout);
  }

  #retire(): void {
    if (this.#noticePeriod) return;
    this.#noticePeriod = setTimeout(() => this.#session.close(), NOTICE_PERIOD);
    // A client that has just connected is about to send a request, and the notice would make it fail.
    if (this.#hasServed) this.#giveNotice();
  }

  #giveNotice(): void {
    // The session writes whole frames only, so this falls between two.
    if (!this.#session.closed && !this.#session.destroyed) this.#transport.write(SHUTDOWN_NOTICE);
  }

  #spend(allowance: Allowance, what: string): void {
    if (allowance.spend() || this.#session.destroyed) return;
    floods.write(
      `closed an HTTP/2 connection from ${this.connection.remote?.address ?? "a local client"}: too many ${what}`,
    );
    this.#cutOff(ENHANCE_YOUR_CALM);
  }

  #cutOff(code: number): void {
    // Without an error, open streams would be closed as though their responses were whole.
    this.#session.destroy(new Error("the connection was cut off"), code);
  }
}
