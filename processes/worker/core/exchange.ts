// Imported because the global is a getter, which is slower.
import { Buffer } from "node:buffer";
import type { Request } from "../../../api/request.ts";
import type { Draft } from "../../../ipc/ring.ts";
import type { Domain, HttpSettings, Settings } from "../../../settings/model.ts";
import { BodyEncoder, encodeWhole } from "./body-encoder.ts";
import type { ClientConnection } from "./client-connection.ts";
import { DisconnectSignal } from "./disconnect-signal.ts";
import { type HeaderList, headerIn, mergeHeaders, NO_HEADERS, type StandardHeaders } from "./headers.ts";
import { IncomingBody } from "./incoming-body.ts";
import { logError } from "./log-error.ts";
import { logRefusal } from "./refusals.ts";
import { plainErrorPage, type ResponseFilter } from "./response-filter.ts";

/** Serves the requests of one server, from either version of HTTP. */
export interface Service {
  readonly settings: Settings;
  /** The same as `settings.http`. */
  readonly http: HttpSettings;
  readonly standardHeaders: StandardHeaders;
  serve(exchange: Exchange): void;
  /** Called when a body in pieces has reached its declared length, so that its client need not wait for the end. */
  written(exchange: Exchange): void;
  /** Called once for each exchange that was served, however it ended. */
  finished(exchange: Exchange): void;
}

/** Answers the requests of a route. It may do so later, and must catch its own asynchronous errors. */
export type Endpoint = (exchange: Exchange) => void;

export interface ExchangeHead {
  readonly method: string;
  /** The path and query as sent. */
  readonly target: string;
  readonly version: string;
  /** Names and values in turn, as sent. HTTP/2's authority stands here as "host". */
  readonly rawHeaders: string[];
  /** As `headerIn`, for a head that can tell without making `rawHeaders`. */
  header?(name: string): string | undefined;
}

const MAX_EARLY_HINTS = 8;
const NO_CAPTURES: readonly string[] = [];
const NO_CALLBACKS: readonly (() => void)[] = [];

/**
 * One request and its response, whatever the version of HTTP. A response is either `respond`, or `begin`,
 * then `write` and `sendFile`, then `end`. Once the exchange is finished, they all do nothing.
 */
export abstract class Exchange {
  readonly connection: ClientConnection;
  readonly service: Service;
  readonly method: string;
  readonly target: string;
  readonly version: string;
  /** Unset if the request has none. */
  body?: IncomingBody;
  /** The status that the request gets because it is malformed, too large or too slow. */
  fault?: number;

  // Filled in by routing.
  address: string | undefined;
  host = "";
  path = "";
  /** The path as the client spelt it. */
  sentPath = "";
  /** Whether an upstream or a mount gets `sentPath`. If not, it gets `path`, encoded again. */
  keepsPath = false;
  query = "";
  isFromTrustedProxy = false;
  domain?: Domain;
  captures: readonly (string | undefined)[] = NO_CAPTURES;
  /** The object that the application sees. Made when its code is first called. */
  request?: Request;
  /** The number in the log ring of the handler whose promise it waits for, or 0. */
  awaitedHandler = 0;
  /** Headers that the application has set. They go on whichever response is sent. */
  addedHeaders: HeaderList = NO_HEADERS;
  /** Set if the domain changes its responses. */
  filter?: ResponseFilter;

  /** Who has passed `basic_auth`, as Latin-1. */
  user?: string;
  /** Set only while latency is measured or logged. */
  startedAt = 0;
  isStarted = false;
  isFinished = false;
  /** 0 until the response has begun. */
  status = 0;
  /** Bytes of the response's body that have been written. `whenSent` says how many of them left the machine. */
  bytesSent = 0;
  /** On a front, the minion that answered. */
  node?: string;
  /** The upstream that was tried last, as the configuration names it: its URL, or app:NAME. */
  upstream?: string;
  logDraft?: Draft;

  readonly #head: ExchangeHead;
  /** What is left of the body's declared length. */
  #owed?: number;
  #encoder?: BodyEncoder;
  #awaitsContinue = false;
  #earlyHints = 0;
  #disconnectSignal?: DisconnectSignal;
  #drain?: PromiseWithResolvers<void>;
  #onFinish?: (() => void)[];

  constructor(connection: ClientConnection, service: Service, head: ExchangeHead) {
    this.connection = connection;
    this.service = service;
    this.method = head.method;
    this.target = head.target;
    this.version = head.version;
    this.#head = head;
    this.address = connection.remote?.address;
  }

  get rawHeaders(): string[] {
    return this.#head.rawHeaders;
  }

  /** Aborted if the client goes away before the response is complete. */
  get disconnectSignal(): DisconnectSignal {
    this.#disconnectSignal ??= new DisconnectSignal();
    return this.#disconnectSignal;
  }

  get signal(): AbortSignal {
    return this.disconnectSignal.signal;
  }

  /** Ask for them after `headersFor`. */
  get standardHeaders(): StandardHeaders {
    return this.filter?.standardHeaders ?? this.service.standardHeaders;
  }

  /** A response's own headers, with those that the application has added and as the domain's lines change them. */
  headersFor(status: number, own: HeaderList, length?: number): HeaderList {
    const headers = mergeHeaders(this.addedHeaders, own);
    return this.filter ? this.filter.headersFor(status, headers, length) : headers;
  }

  /** Takes a name in lower case. Repeated headers are joined. */
  header(name: string): string | undefined {
    return this.#head.header ? this.#head.header(name) : headerIn(this.rawHeaders, name);
  }

  onFinish(callback: () => void): void {
    if (this.isFinished) callback();
    else this.#onFinish = this.#onFinish ? [...this.#onFinish, callback] : [callback];
  }

  /** Sends a 103 ahead of the response. They wait for no slow client, so those beyond a few are dropped. */
  sendEarlyHints(headers: HeaderList): void {
    if (this.status === 0 && !this.isFinished && this.#earlyHints++ < MAX_EARLY_HINTS) this.writeEarlyHints(headers);
  }

  /** Sends a whole response. A string goes as UTF-8. */
  respond(status: number, headers: HeaderList = NO_HEADERS, body: string | Uint8Array = ""): void {
    if (this.status !== 0 || this.isFinished) return;
    if (status >= 400 && body.length === 0) {
      const page = this.filter?.errorPage(status) ?? (this.service.http.prettyErrors && plainErrorPage(status));
      if (page) return this.respond(status, mergeHeaders(headers, page.headers), page.body);
    }
    this.#sendWhole(status, headers, typeof body === "string" ? Buffer.byteLength(body) : body.length, body);
  }

  /** Begins a response in pieces. Returns false if it takes no body, as for HEAD, and so is already finished. */
  begin(status: number, headers: HeaderList, length?: number): boolean {
    if (this.status !== 0 || this.isFinished) return false;
    if (this.method === "HEAD" || isBodiless(status) || length === 0) {
      this.#sendWhole(status, headers, length, "");
      return false;
    }
    // A streaming response may still read the body, and 100 Continue cannot be sent after its head.
    this.#sendContinue();
    this.status = status;
    this.#owed = length;
    const head = this.headersFor(status, headers, length);
    const coding = this.filter?.coding;
    this.#encoder =
      coding &&
      new BodyEncoder(
        coding,
        (bytes) => this.#send(bytes, bytes.length),
        () => this.drained(),
      );
    this.writeHead(head, coding ? undefined : length);
    return true;
  }

  /** Returns false if the caller should wait for `whenDrained`. */
  write(chunk: string | Uint8Array): boolean {
    const size = typeof chunk === "string" ? Buffer.byteLength(chunk) : chunk.length;
    return size === 0 || (this.#count(size) && (this.#encoder?.write(chunk) ?? this.#send(chunk, size)));
  }

  /** The descriptor must stay open until this resolves. */
  async sendFile(fd: number, offset: number, length: number): Promise<void> {
    if (length === 0 || !this.#count(length)) return;
    this.#noteWritten(length);
    await this.writeFile(fd, offset, length);
  }

  /** Resolves when more may be written, or the exchange has finished. */
  whenDrained(): Promise<void> {
    if (this.isFinished) return Promise.resolve();
    this.#drain ??= Promise.withResolvers();
    return this.#drain.promise;
  }

  /** HTTP/1 can carry trailers only after a body of no declared length. */
  end(trailers: HeaderList = NO_HEADERS): void {
    if (this.isFinished) return;
    if (this.#owed) throw new RangeError("the body is shorter than its content-length");
    this.#encoder?.end();
    this.writeEnd(trailers);
    this.#finish();
  }

  /** Answers with an error, or aborts the response if it has already begun. */
  fail(status: number, headers?: HeaderList): void {
    if (this.status === 0) this.respond(status, headers);
    else this.abort();
  }

  /** As `fail`, for a limit or a malformed request, with the reason in the server's log. */
  reject(status: number, headers?: HeaderList, reason?: string): void {
    logRefusal(this, status, reason);
    this.fail(status, headers);
  }

  /** For a finished exchange. Calls back with the bytes of the body that were sent, once no more will be. */
  abstract whenSent(callback: (bytes: number) => void): void;

  /** Ends the exchange without an answer, or without the rest of it. */
  abort(): void {
    if (this.isFinished) return;
    this.cutOff();
    this.lost();
  }

  /** Records that the connection has been handed to another protocol. */
  upgraded(status: number): void {
    this.status = status;
    this.#finish();
  }

  // The methods below are called by the HTTP/1 and HTTP/2 transports.

  start(): void {
    this.isStarted = true;
    this.body?.startClock(this.service.http, this.#awaitsContinue);
    this.service.serve(this);
  }

  receiveBody(chunk: Buffer | string): void {
    this.#awaitsContinue = false;
    this.body?.receive(chunk);
  }

  endBody(): void {
    this.body?.complete();
  }

  failBody(status: number, reason?: string): void {
    if (this.body) this.body.fail(status, reason);
    else this.fault ??= status;
  }

  drained(): void {
    this.#encoder?.resume();
    this.#drain?.resolve();
    this.#drain = undefined;
  }

  clientLeft(): void {
    if (!this.isFinished) this.disconnectSignal.abort();
  }

  /** The connection or the stream has gone. */
  lost(): void {
    this.clientLeft();
    this.#finish();
  }

  protected get isBodyPending(): boolean {
    return this.body !== undefined && !this.body.isComplete;
  }

  protected expectBody(declaredLength: number | undefined): void {
    this.#awaitsContinue = this.header("expect")?.toLowerCase() === "100-continue";
    const source = {
      wanted: (): void => {
        this.#sendContinue();
        if (!this.isFinished) this.setBodyFlowing(true);
      },
      full: (): void => this.setBodyFlowing(false),
      failed: (status: number, reason?: string): void => {
        this.fault ??= status;
        if (!this.isStarted) return;
        if (reason) logRefusal(this, status, reason);
        this.fail(status);
      },
    };
    const { largestBody, bodyMax } = this.service.http;
    this.body = new IncomingBody(source, declaredLength, largestBody ?? bodyMax);
  }

  /** `length` is what content-length says, and `size` is how much of a body there is to send. */
  protected abstract writeWhole(
    headers: HeaderList,
    length: number | undefined,
    body: string | Uint8Array,
    size: number,
  ): void;
  protected abstract writeHead(headers: HeaderList, length: number | undefined): void;
  protected abstract writeChunk(chunk: string | Uint8Array, size: number): boolean;
  protected abstract writeFile(fd: number, offset: number, length: number): Promise<void>;
  protected abstract writeEnd(trailers: HeaderList): void;
  protected abstract writeEarlyHints(headers: HeaderList): void;
  protected abstract writeContinue(): void;
  protected abstract cutOff(): void;
  protected abstract setBodyFlowing(flowing: boolean): void;
  /** Called last, once the exchange has finished. */
  protected abstract release(): void;

  #sendWhole(status: number, own: HeaderList, length: number | undefined, body: string | Uint8Array): void {
    const isEmpty = this.method === "HEAD" || isBodiless(status);
    const headers = this.headersFor(status, own, length);
    if (this.filter?.coding) {
      body = isEmpty ? "" : encodeWhole(this.filter.coding, body);
      length = isEmpty ? undefined : body.length;
    }
    this.status = status;
    this.bytesSent = isEmpty ? 0 : (length ?? 0);
    this.writeWhole(
      headers,
      status === 205 ? 0 : isBodiless(status) ? undefined : length,
      isEmpty ? "" : body,
      this.bytesSent,
    );
    this.#finish();
  }

  #sendContinue(): void {
    if (this.#awaitsContinue && this.status === 0 && !this.isFinished) this.writeContinue();
    this.#awaitsContinue = false;
  }

  #count(size: number): boolean {
    if (this.isFinished) return false;
    if (this.#owed === undefined) return true;
    if (size > this.#owed) throw new RangeError("the body is longer than its content-length");
    this.#owed -= size;
    return true;
  }

  #send(chunk: string | Uint8Array, size: number): boolean {
    this.#noteWritten(size);
    return this.writeChunk(chunk, size);
  }

  #noteWritten(size: number): void {
    this.bytesSent += size;
    if (this.#owed === 0 && !this.#encoder) this.service.written(this);
  }

  #finish(): void {
    if (this.isFinished) return;
    this.isFinished = true;
    this.body?.abandon();
    this.#encoder?.close();
    this.drained();
    if (this.isStarted) this.service.finished(this);
    for (const callback of this.#onFinish ?? NO_CALLBACKS) {
      try {
        callback();
      } catch (error) {
        logError("cleaning up after a request failed", error);
      }
    }
    this.release();
  }
}

function isBodiless(status: number): boolean {
  return status === 204 || status === 205 || status === 304;
}
