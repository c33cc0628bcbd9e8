import { addAbortListener } from "node:events";
import type { Agent, ClientRequest, IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { messageOf } from "../../../../base/errors.ts";
import { log, ThrottledLog } from "../../../../base/log.ts";
import type { ProxySettings } from "../../../../settings/model.ts";
import { authorityOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import { returnedHeaders } from "../../core/hop-by-hop.ts";
import { encodePath } from "../../core/target.ts";
import { UPGRADE_HEADERS, wantsWebSocket } from "../../transport/connection/upgrade.ts";
import {
  endsWithConnection,
  finishUpload,
  hasHiddenReset,
  isDisconnection,
  readBeforeFailing,
} from "./early-answer.compat.ts";
import { forwardedHeaders, forwardedTarget, isSafe } from "./forwarded-head.ts";
import {
  isChallenge,
  isConnectionLogin,
  mayBeLoggedIn,
  openPrivatePool,
  preferLoggedIn,
  privatePoolOf,
} from "./private-pools.ts";
import { openTunnel } from "./tunnel.ts";
import type { Upstream } from "./upstream.ts";

const NO_BYTES = Buffer.alloc(0);
const failures = new ThrottledLog("upstreams", log.error);

class UpstreamTimeout extends Error {}

/** Forwards one request to an upstream, and relays the response. */
export class ProxyRequest {
  readonly #exchange: Exchange;
  readonly #prefix: string;
  /** The first is being tried. */
  readonly #candidates: Upstream[];
  readonly #settings: ProxySettings;
  #request?: ClientRequest;
  #response?: IncomingMessage;
  /** Set if the request goes on a connection that is this client's alone. */
  #privatePool?: Agent;
  /** From here on the upstream may have acted on the request. */
  #isSent = false;
  #timer?: NodeJS.Timeout;

  constructor(exchange: Exchange, prefix: string, candidates: Upstream[], settings: ProxySettings) {
    this.#exchange = exchange;
    this.#prefix = prefix;
    this.#candidates = preferLoggedIn(exchange, candidates);
    this.#settings = settings;
  }

  start(): void {
    const exchange = this.#exchange;
    addAbortListener(exchange.signal, () => exchange.abort());
    // Deferred, because a response without a body finishes the exchange just before its connection can be reused.
    exchange.onFinish(() => process.nextTick(() => this.#release()));
    this.#attempt(true);
  }

  get #upstream(): Upstream {
    return this.#candidates[0] as Upstream;
  }

  #attempt(mayReuse: boolean): void {
    const exchange = this.#exchange;
    const { isSecure, origin, path } = this.#upstream.address;
    exchange.upstream = this.#upstream.url;
    const removed = path === undefined ? "/" : this.#prefix;
    // Servers refuse a Host that is not the name from the handshake.
    const headers = forwardedHeaders(exchange, removed, isSecure ? origin.slice("https://".length) : undefined);
    if (wantsWebSocket(exchange)) headers.push(...UPGRADE_HEADERS);
    const target = forwardedTarget(exchange, removed, path);
    const request = this.#upstream.request(exchange.method, target, headers, this.#chooseAgent(mayReuse));
    this.#request = request;
    this.#isSent = false;

    request.on("error", (error) => {
      if (request === this.#request && !this.#response?.complete && !this.#endsRefusal(error)) this.#recover(error);
    });
    request.on("response", (response) => this.#onResponse(request, response));
    request.on("upgrade", (response, socket, early) => this.#guard(() => this.#tunnel(response, socket, early)));
    if (request.reusedSocket) return this.#send(request);

    const { connectTimeout } = this.#settings;
    const giveUp = (): void => this.#recover(new UpstreamTimeout(`no connection within ${connectTimeout} ms`));
    this.#timer = setTimeout(giveUp, connectTimeout);
    // The body stays unread until the connection is made, so that it can still go to another upstream.
    request.on("socket", (socket) => socket.once(isSecure ? "secureConnect" : "connect", () => this.#send(request)));
  }

  #chooseAgent(mayReuse: boolean): Agent {
    const exchange = this.#exchange;
    const upstream = this.#upstream;
    this.#privatePool =
      privatePoolOf(exchange, upstream) ??
      (isConnectionLogin(exchange) ? openPrivatePool(exchange, upstream) : undefined);
    return this.#privatePool ?? (mayReuse ? upstream.pool : upstream.unpooled);
  }

  #send(request: ClientRequest): void {
    const { body } = this.#exchange;
    this.#isSent = true;
    this.#upstream.isDown = false;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#onSilence(request), this.#settings.timeout);
    if (!body) return void request.end();
    if (request.socket) readBeforeFailing(request.socket);
    else request.once("socket", readBeforeFailing);
    // Sends the head. flushHeaders would re-encode bytes above ASCII.
    request.write(NO_BYTES);
    body.pipe(request);
    body.on("data", () => this.#timer?.refresh());
    body.on("end", () => this.#timer?.refresh());
  }

  /** A slow client is not the upstream's fault, and has limits of its own. */
  #onSilence(request: ClientRequest): void {
    const awaitsClient = this.#response?.isPaused() || !(request.writableEnded || request.writableNeedDrain);
    if (awaitsClient) this.#timer?.refresh();
    else this.#fail(new UpstreamTimeout(`silent for ${this.#settings.timeout} ms`));
  }

  #onResponse(request: ClientRequest, response: IncomingMessage): void {
    const relay = (): void => this.#guard(() => this.#relay(response));
    this.#response = response;
    response.on("error", () => this.#fail(new Error("it broke its answer off")));
    if (!this.#privatePool && mayBeLoggedIn(response)) request.shouldKeepAlive = false;
    // The next step of a login needs both connections, and either would close over an unfinished body.
    const goesOn = this.#privatePool && isChallenge(response) && request.shouldKeepAlive;
    if (goesOn && this.#exchange.body && !request.writableFinished) finishUpload(request, response.socket, relay);
    else relay();
  }

  /** A server that refuses an upload and closes with it unread sends a reset. For a body of no length, that is the end. */
  #endsRefusal(error: unknown): boolean {
    const response = this.#response;
    if (!response || !this.#isRefusal(response) || !endsWithConnection(response)) return false;
    return isDisconnection(error) && response.socket.readableLength === 0;
  }

  #isRefusal({ statusCode = 0 }: IncomingMessage): boolean {
    return this.#exchange.body !== undefined && statusCode >= 300;
  }

  #relay(response: IncomingMessage): void {
    const exchange = this.#exchange;
    const { statusCode: status = 0, headers } = response;
    const { "content-length": length, "transfer-encoding": coding = "chunked" } = headers;
    if (status < 200 || status > 599) throw new Error(`it answered with status ${status}`);
    if (coding.toLowerCase() !== "chunked") throw new Error("it used a transfer coding other than chunked");

    this.#timer?.refresh();
    if (!exchange.begin(status, this.#headersOf(response), length === undefined ? undefined : Number(length))) {
      response.resume();
      return;
    }
    response.on("data", (chunk: Buffer) => {
      this.#timer?.refresh();
      if (exchange.write(chunk)) return;
      response.pause();
      exchange.whenDrained().then(() => {
        this.#timer?.refresh();
        response.resume();
      });
    });
    const { socket } = response;
    response.on("end", () => {
      const isCut = hasHiddenReset(socket) && endsWithConnection(response) && !this.#isRefusal(response);
      if (isCut) this.#fail(new Error("it broke its answer off"));
      else this.#guard(() => exchange.end());
    });
  }

  /** Rewrites a Location that names the upstream's own URL to the public one. */
  #headersOf({ rawHeaders }: IncomingMessage): HeaderList {
    const exchange = this.#exchange;
    const { origin, path } = this.#upstream.address;
    const theirs = origin + (path ?? "/");
    return returnedHeaders(rawHeaders).map((value, index, headers) => {
      if (index % 2 === 0 || headers[index - 1] !== "location" || !value.startsWith(theirs)) return value;
      const base = path === undefined ? "/" : encodePath(this.#prefix);
      return `${schemeOf(exchange)}://${authorityOf(exchange)}${base}${value.slice(theirs.length)}`;
    });
  }

  #tunnel(response: IncomingMessage, socket: Socket, early: Buffer): void {
    const exchange = this.#exchange;
    socket.on("error", () => {});
    if (exchange.isFinished || !wantsWebSocket(exchange) || response.headers.upgrade?.toLowerCase() !== "websocket") {
      socket.destroy();
      throw new Error("it switched to a protocol that was not asked for");
    }
    const { toClient, fromClient } = openTunnel(exchange, returnedHeaders(response.rawHeaders), () => socket.destroy());
    this.#request = undefined;
    toClient.write(early);
    fromClient.pipe(socket.setTimeout(0)).pipe(toClient);
    socket.on("close", () => {
      fromClient.resume();
      toClient.end();
    });
  }

  /** Retries only where the request cannot take effect twice. */
  #recover(error: unknown): void {
    const { method, body, isFinished } = this.#exchange;
    if (isFinished) return;
    const wasStale = this.#request?.reusedSocket && !this.#response && isDisconnection(error);
    this.#release();
    if (wasStale && isSafe(method) && !body) return this.#attempt(false);
    if (!this.#isSent) this.#upstream.isDown = true;
    if (this.#isSent || this.#candidates.length === 1) return this.#fail(error);
    this.#report(error);
    this.#candidates.shift();
    this.#attempt(true);
  }

  #guard(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(error: unknown): void {
    if (this.#exchange.isFinished) return;
    this.#report(error);
    this.#exchange.fail(error instanceof UpstreamTimeout ? 504 : 502);
  }

  #report(error: unknown): void {
    // A name with several addresses fails with an error for each.
    const cause = (error instanceof AggregateError ? error.errors : [error]).map(messageOf).join("; ");
    const { method, path } = this.#exchange;
    failures.write(`upstream ${this.#upstream.url} failed: ${cause}`, { method, path });
  }

  /** A connection whose request and answer are both whole goes back to the pool. Any other is closed. */
  #release(): void {
    clearTimeout(this.#timer);
    this.#request?.destroy();
    this.#timer = undefined;
    this.#request = undefined;
  }
}
