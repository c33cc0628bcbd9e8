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
  /** The request that is being served, or is next, and those behind it. */
  #current?: Http1Exchange;
  readonly #pipelined: Http1Exchange[] = [];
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
      (this.#isInputOver && this.#pipelined.length === 0)
    );
  }

  received(input: Buffer, start: number, end: number): void {
    if (this.#held) this.#held = Buffer.concat([this.#held, input.subarray(start, end)]);
    else if (!this.#isInputOver && !this.#readSimple(input, start, end)) this.#parse(input.subarray(start, end));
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
    this.#incoming = this.#enqueue(head);
  }

  onBody(chunk: Buffer): void {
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
    this.#current?.drained();
    this.advance();
  }

  expired(): void {
    if (this.#partialHead) this.#reject(408);
    else this.connection.end();
    this.advance();
  }

  retire(): void {
    if (this.#current || this.#partialHead) return;
    this.connection.deadline = Math.min(this.connection.deadline, performance.now() + RETIREMENT_GRACE);
  }

  unfinished(): Http1Exchange[] {
    return this.#queue.filter(({ isStarted, isFinished }) => isStarted && !isFinished);
  }

  evict(): void {
    this.#current?.abort();
  }

  closed(): void {
    this.#parser?.release();
    this.#incoming?.lost();
    const queue = this.#queue;
    this.#current = undefined;
    this.#pipelined.length = 0;
    for (const exchange of queue) exchange.lost();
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
    let served = false;
    this.#isAdvancing = true;
    while (connection.isOpen && connection.protocol === this) {
      const exchange = this.#current;
      if (exchange?.isFinished) {
        this.#current = this.#pipelined.length > 0 ? this.#pipelined.shift() : undefined;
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

  get #queue(): Http1Exchange[] {
    return this.#current ? [this.#current, ...this.#pipelined] : [];
  }

  #enqueue(head: RequestHead): Http1Exchange {
    const exchange = new Http1Exchange(this, head);
    if (this.#current) this.#pipelined.push(exchange);
    else this.#current = exchange;
    return exchange;
  }

  #wait(justServed: boolean): void {
    const { connection } = this;
    const current = this.#current;
    if (current) {
      connection.deadline = NEVER;
      const isBackedUp =
        this.#pipelined.length > 0 || !current.isStarted || !current.wantsInput || Boolean(this.#held?.length);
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

  /** Returns false if the bytes are for the parser. */
  #readSimple(input: Buffer, start: number, end: number): boolean {
    const isBetweenRequests = !this.#partialHead && !this.#incoming;
    const head = isBetweenRequests && end - start < this.service.http.headerMax && SimpleHead.read(input, start, end);
    if (!head) return false;
    this.#isFirstRequest = false;
    const exchange = this.#enqueue(head);
    if (head.body) exchange.receiveBody(head.body);
    exchange.endBody();
    if (!head.keepAlive) this.#isInputOver = true;
    return true;
  }

  #parse(bytes: Buffer): void {
    this.#parser ??= RequestParser.acquire(this, this.service.http.headerMax);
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
    this.#enqueue(head).fault = status;
    this.#isInputOver = true;
  }
}

/** Whether the head that these bytes leave unfinished has got past its request line. */
function endsInHeaders(bytes: Buffer): boolean {
  const previousEnd = bytes.lastIndexOf("\r\n\r\n");
  return bytes.includes("\n", previousEnd < 0 ? 0 : previousEnd + 4);
}
