import { findHeader } from "../../core/headers.ts";
import type { Failure, OutgoingConnection, OutgoingProtocol } from "../../transport/connection/outgoing.ts";
import { headerLines } from "../../transport/http1/response-head.ts";
import {
  type ResponseHead,
  type ResponseListener,
  ResponseParser,
} from "../../transport/http1/response-parser.compat.ts";
import {
  type Call,
  type CallListener,
  NO_LISTENER,
  StaleConnection,
  type UpstreamConnection,
  type UpstreamRequest,
} from "./call.ts";
import type { Pool } from "./pool.ts";

/** A connection is given up this long before the upstream has said that it would close it. */
const CLOSING_MARGIN = 1000;

/** HTTP/1.1 on one connection to an upstream. It carries one request at a time, and so is that request's call too. */
export class Http1Upstream implements UpstreamConnection, Call, OutgoingProtocol, ResponseListener {
  listener: CallListener = NO_LISTENER;
  readonly isHttp2 = false;
  readonly #connection: OutgoingConnection;
  readonly #pool: Pool<Http1Upstream>;
  readonly #parser = new ResponseParser(this);
  #state: "idle" | "busy" | "released" = "idle";
  #body: UpstreamRequest["body"] = "none";
  #isRequestWhole = false;
  /** Unset until the final head has come. */
  #response?: ResponseHead;
  #hasHeard = false;
  #isReused = false;
  #isParsing = false;
  /** How long it may stay idle. Not at all, unless this is positive. */
  #idleTime: number;
  #keepAlive?: string;

  constructor(connection: OutgoingConnection, pool: Pool<Http1Upstream>) {
    this.#connection = connection;
    this.#pool = pool;
    this.#idleTime = pool.idleTime;
    connection.protocol = this;
  }

  get isOpen(): boolean {
    return this.#connection.isOpen;
  }

  get isFlushed(): boolean {
    return !this.#connection.hasBacklog;
  }

  send({ method, target, headers, body, upgrade }: UpstreamRequest, listener: CallListener): Call {
    this.listener = listener;
    this.#state = "busy";
    this.#body = body;
    this.#isRequestWhole = body === "none";
    this.#response = undefined;
    this.#hasHeard = false;
    this.#parser.expect(method);
    const last = upgrade ? `connection: upgrade\r\nupgrade: ${upgrade}\r\n\r\n` : "connection: keep-alive\r\n\r\n";
    this.#connection.write(`${method} ${target} HTTP/1.1\r\n${headerLines(headers)}${last}`);
    return this;
  }

  write(chunk: Buffer): boolean {
    if (this.#body === "sized" || chunk.length === 0) return this.#connection.write("", chunk);
    this.#connection.write(`${chunk.length.toString(16)}\r\n`, chunk);
    return this.#connection.write("\r\n");
  }

  end(): void {
    this.#isRequestWhole = true;
    if (this.#body === "chunked") this.#connection.write("0\r\n\r\n");
  }

  setReading(reading: boolean): void {
    this.#connection.setReading(reading);
  }

  expireIn(delay: number): void {
    this.#connection.expireIn(delay);
  }

  forbidReuse(): void {
    this.#idleTime = 0;
  }

  release(): void {
    this.listener = NO_LISTENER;
    this.#state = "released";
    // A response without a body ends its exchange before the parser has seen what follows the head.
    if (!this.#isParsing) this.#settle();
  }

  close(): void {
    this.#connection.destroy();
    if (this.#state === "idle") this.#pool.remove(this);
  }

  // From the connection.

  received(bytes: Buffer): void {
    const parser = this.#parser;
    // Nothing has been asked, so whatever this is must not pass for the next answer.
    if (parser.state === "whole" || parser.state === "surplus") return this.close();
    this.#hasHeard = true;
    const taken = this.#parse(bytes);
    if (this.#state === "released") this.#settle();
    else if (taken instanceof Error) this.#break(taken);
    else if (this.#response?.upgrade) this.#switch(this.#response, bytes.subarray(taken));
    else if (!this.#awaitsResponse) this.listener.ended(parser.trailers);
  }

  peerEnded(): void {
    if (this.#awaitsResponse && this.#parser.endsWithConnection) this.#endWithConnection();
    else this.#lose(true, "it closed the connection without an answer");
  }

  drained(): void {
    this.listener.drained();
  }

  expired(): void {
    if (this.#state === "idle") this.close();
    else this.listener.expired();
  }

  closed({ code, reason }: Failure): void {
    const isReset = code === "ECONNRESET" || code === "EPIPE";
    const isRefusal = this.#body !== "none" && (this.#response?.status ?? 0) >= 300;
    // A server that refuses an upload and closes with it unread sends a reset. For a body of no length, that is the end.
    if (isReset && isRefusal && this.#awaitsResponse && this.#parser.endsWithConnection) this.#endWithConnection();
    else this.#lose(isReset, `the connection failed: ${code ?? reason}`);
    this.#parser.close();
  }

  // From the parser.

  onHead(head: ResponseHead): void {
    if (head.status === 103) this.listener.hinted(head.headers);
    if (head.status < 200 && !head.upgrade) return;
    this.#response = head;
    if (head.upgrade) return;
    this.#noteKeepAlive(head);
    this.listener.responded(head);
  }

  onBody(chunk: Buffer): void {
    this.listener.data(chunk);
  }

  get #awaitsResponse(): boolean {
    return this.#parser.state === "head" || this.#parser.state === "body";
  }

  #parse(bytes: Buffer): number | Error {
    this.#isParsing = true;
    try {
      return this.#parser.parse(bytes);
    } catch (error) {
      return error as Error;
    } finally {
      this.#isParsing = false;
    }
  }

  #noteKeepAlive({ keepAlive, fields }: ResponseHead): void {
    const hint = findHeader(fields, "keep-alive");
    if (!keepAlive) this.forbidReuse();
    if (hint === undefined || hint === this.#keepAlive) return;
    this.#keepAlive = hint;
    const [, seconds] = /\btimeout=(\d+)/.exec(hint) ?? [];
    if (seconds) this.#idleTime = Math.min(this.#idleTime, 1000 * Number(seconds) - CLOSING_MARGIN);
  }

  #switch(head: ResponseHead, early: Buffer): void {
    this.#parser.close();
    this.listener.switched(head, this.#connection, early);
  }

  #endWithConnection(): void {
    this.#parser.state = "whole";
    this.close();
    this.listener.ended();
  }

  #lose(isDisconnection: boolean, cause: string): void {
    if (!this.#awaitsResponse || this.#state !== "busy") this.close();
    else if (this.#response) this.#break(new Error("it broke its answer off"));
    else if (isDisconnection && this.#isReused && !this.#hasHeard) this.#break(new StaleConnection(cause));
    else this.#break(new Error(cause));
  }

  #break(error: Error): void {
    const { listener } = this;
    this.listener = NO_LISTENER;
    this.close();
    listener.broken(error);
  }

  /** A connection whose request and answer are both whole goes back to the pool. Any other is closed. */
  #settle(): void {
    const connection = this.#connection;
    const isSent = this.#isRequestWhole && (this.#body === "none" || this.isFlushed);
    const isReusable = isSent && this.#parser.state === "whole" && this.#idleTime > 0 && connection.isOpen;
    if (!isReusable || !this.#pool.offer(this)) return this.close();
    this.#state = "idle";
    this.#isReused = true;
    connection.setReading(true);
    connection.expireIn(this.#idleTime);
  }
}
