import type { Service } from "../../core/exchange.ts";
import { type Connection, NEVER, type Protocol } from "../connection/connection.ts";
import { ConnectionStream } from "../connection/stream.ts";
import { Http1Exchange } from "./exchange.ts";
import { type ParseError, type ParserListener, type RequestHead, RequestParser } from "./parser.compat.ts";
import { SimpleHead } from "./simple-head.ts";

/**
 * How long a retiring connection may idle. An active client sends its next request sooner and gets "connection: close"
 * in the response, so that no request races with the close.
 */
const RETIREMENT_GRACE = 2000;
const EMPTY = Buffer.alloc(0);

/** HTTP/1 on one connection. Pipelined requests are parsed as they come, and served strictly in turn. */
export class Http1Connection implements Protocol, ParserListener {
  readonly connection: Connection;
  readonly service: Service;
  readonly isHalfDuplex = true;
  /** Acquired for the first request that SimpleHead cannot read. */
  #parser?: RequestParser;
  /** The first is being served, or is next. */
  readonly #queue: Http1Exchange[] = [];
  /** The request whose body is arriving. */
  #incoming?: Http1Exchange;
  /** Bytes that follow an upgrade request, held until it is known which protocol they belong to. */
  #held?: Buffer;
  /** How far a head that is split over several reads has come. */
  #partialHead?: "request line" | "headers";
  #isFirstRequest = true;
  /** No further request will be read. */
  #isInputOver = false;
  #isAdvancing = false;

  constructor(connection: Connection, service: Service) {
    this.connection = connection;
    this.service = service;
  }

  start(): void {
    this.connection.protocol = this;
    this.connection.expireIn(this.connection.isRetiring ? RETIREMENT_GRACE : this.service.http.headerTimeout);
  }

  /** Whether the response that is being written is the last. */
  get isClosing(): boolean {
    return (
      this.connection.isRetiring ||
      this.service.http.keepAliveTime === 0 ||
      (this.#isInputOver && this.#queue.length === 1)
    );
  }

  received(bytes: Buffer): void {
    if (this.#held) this.#held = Buffer.concat([this.#held, bytes]);
    else if (!this.#isInputOver) this.#parse(bytes);
    this.advance();
  }

  onMessageBegin(): void {
    this.#partialHead = "request line";
    // The first head's time has been running since the connection opened.
    if (!this.#isFirstRequest) this.connection.expireIn(this.service.http.headerTimeout);
  }

  onHead(head: RequestHead): void {
    this.#isFirstRequest = false;
    this.#partialHead = undefined;
    this.#incoming = new Http1Exchange(this, head);
    this.#queue.push(this.#incoming);
  }

  onBody(chunk: Buffer | string): void {
    this.#incoming?.receiveBody(chunk);
  }

  onMessageEnd(trailers?: string[]): void {
    const exchange = this.#incoming;
    this.#incoming = undefined;
    if (trailers && exchange?.body) exchange.body.trailers = trailers;
    exchange?.endBody();
    if (exchange?.wantsUpgrade) this.#held = EMPTY;
  }

  peerEnded(): void {
    this.#isInputOver = true;
    // A request that is whole is still answered: the client may only have closed its own half.
    this.#incoming?.failBody(400);
    for (const exchange of this.#queue) exchange.clientLeft();
    this.advance();
  }

  drained(): void {
    this.#queue[0]?.drained();
    this.advance();
  }

  expired(): void {
    if (this.#partialHead) this.#reject(408);
    else this.connection.end();
    this.advance();
  }

  retire(): void {
    if (this.#queue.length > 0 || this.#partialHead) return;
    this.connection.deadline = Math.min(this.connection.deadline, performance.now() + RETIREMENT_GRACE);
  }

  unfinished(): Http1Exchange[] {
    return this.#queue.filter(({ isStarted, isFinished }) => isStarted && !isFinished);
  }

  evict(): void {
    this.#queue[0]?.abort();
  }

  closed(): void {
    this.#parser?.release();
    this.#incoming?.lost();
    for (const exchange of this.#queue.splice(0)) exchange.lost();
  }

  /** Hands the connection over to another protocol. */
  upgrade(): ConnectionStream {
    const stream = new ConnectionStream(this.connection);
    this.#parser?.release();
    if (this.#held?.length) stream.push(this.#held);
    if (this.#isInputOver) stream.push(null);
    return stream;
  }

  /** Starts the next queued requests, then sets the connection's deadline and whether it reads. */
  advance(): void {
    if (this.#isAdvancing) return;
    const { connection } = this;
    const queue = this.#queue;
    let served = false;
    this.#isAdvancing = true;
    while (connection.isOpen && connection.protocol === this) {
      const exchange = queue[0];
      if (exchange?.isFinished) {
        queue.shift();
        served = true;
        if (exchange.closesConnection) connection.end();
      } else if (exchange && !exchange.isStarted && !connection.isCongested) {
        exchange.start();
      } else if (!exchange && this.#held) {
        const held = this.#held;
        this.#held = undefined;
        if (held.length > 0) this.#parse(held);
      } else {
        this.#wait(served);
        break;
      }
    }
    this.#isAdvancing = false;
  }

  #wait(justServed: boolean): void {
    const { connection } = this;
    const current = this.#queue[0];
    if (current) {
      connection.deadline = NEVER;
      const isBackedUp =
        this.#queue.length > 1 || !current.isStarted || !current.wantsInput || Boolean(this.#held?.length);
      connection.setReading(!isBackedUp);
    } else if (this.#isInputOver) {
      connection.end();
    } else {
      connection.setReading(true);
      if (justServed) connection.expireIn(this.#partialHead ? this.service.http.headerTimeout : this.#idleTime());
    }
  }

  #idleTime(): number {
    return this.connection.isRetiring ? RETIREMENT_GRACE : this.service.http.keepAliveTime;
  }

  #parse(bytes: Buffer): void {
    const { headerMax } = this.service.http;
    const isBetweenRequests = !this.#partialHead && !this.#incoming;
    const simple = isBetweenRequests && bytes.length < headerMax ? SimpleHead.read(bytes) : undefined;
    if (simple) {
      this.onHead(simple);
      if (simple.body) this.onBody(simple.body);
      this.onMessageEnd();
      if (!simple.keepAlive) this.#isInputOver = true;
      return;
    }

    this.#parser ??= RequestParser.acquire(this, headerMax);
    const wasAdvancing = this.#isAdvancing;
    // Nothing may be served, or the parser released, while the parser is on the stack.
    this.#isAdvancing = true;
    const result = this.#parser.parse(bytes);
    this.#isAdvancing = wasAdvancing;

    const taken = typeof result === "number" ? result : result.bytesParsed;
    if (this.#partialHead && endsInHeaders(bytes.subarray(0, taken))) this.#partialHead = "headers";
    if (typeof result !== "number") this.#onParseError(result);
    else if (this.#held) this.#held = Buffer.from(bytes.subarray(taken));
  }

  #onParseError({ code, reason }: ParseError): void {
    this.#isInputOver = true;
    if (code === "HPE_CHUNK_EXTENSIONS_OVERFLOW") this.#incoming?.failBody(413, "a chunk's extensions are too large");
    else if (this.#incoming) this.#incoming.failBody(400, "the request's body is malformed");
    else if (code === "HPE_HEADER_OVERFLOW") this.#reject(this.#partialHead === "request line" ? 414 : 431);
    else if (reason === "Invalid HTTP version" || code === "HPE_PAUSED_H2_UPGRADE") this.#reject(505);
    else if (code !== "HPE_CLOSED_CONNECTION") this.#reject(400);
  }

  /** Queues an error response for input that could not be parsed as a request. */
  #reject(status: number): void {
    const head = { method: "-", target: "-", version: "1.1", rawHeaders: [], keepAlive: false, upgrade: false };
    const exchange = new Http1Exchange(this, head);
    exchange.fault = status;
    this.#isInputOver = true;
    this.#queue.push(exchange);
  }
}

/** Whether the head that these bytes leave unfinished has got past its request line. */
function endsInHeaders(bytes: Buffer): boolean {
  const previousEnd = bytes.lastIndexOf("\r\n\r\n");
  return bytes.includes("\n", previousEnd < 0 ? 0 : previousEnd + 4);
}
