import { messageOf } from "../../../../base/errors.ts";
import { log, ThrottledLog } from "../../../../base/log.ts";
import type { ProxySettings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader } from "../../core/headers.ts";
import type { OutgoingConnection } from "../../transport/connection/outgoing.ts";
import { wantsWebSocket } from "../../transport/connection/upgrade.ts";
import type { ResponseHead } from "../../transport/http1/response-parser.compat.ts";
import {
  type Call,
  type CallListener,
  StaleConnection,
  type UpstreamConnection,
  type UpstreamRequest,
  UpstreamTimeout,
} from "./call.ts";
import { forwardedHeaders, forwardedTarget, isSafe } from "./forwarded-head.ts";
import { holdUntilUploaded } from "./held-response.ts";
import { withPublicLocation } from "./location.ts";
import {
  isChallenge,
  isConnectionLogin,
  mayBeLoggedIn,
  openPrivatePool,
  preferLoggedIn,
  privatePoolOf,
} from "./private-pools.ts";
import { joinTunnel, openTunnel } from "./tunnel.ts";
import { Upload } from "./upload.ts";
import type { Upstream } from "./upstream.ts";

const failures = new ThrottledLog("upstreams", log.error);

/** Forwards one request to an upstream, and relays the response. */
export class ProxyRequest implements CallListener {
  readonly #exchange: Exchange;
  readonly #prefix: string;
  readonly #settings: ProxySettings;
  /** The first is being tried. */
  #candidates: readonly Upstream[];
  #call?: Call;
  #upload?: Upload;
  /** Stops connecting, or holding the response back. */
  #cancel?: () => void;
  /** Whether the request goes on a connection that is this client's alone. */
  #isPrivate = false;
  /** Whether the client has yet to take what it was sent. */
  #isPaused = false;

  constructor(exchange: Exchange, prefix: string, candidates: readonly Upstream[], settings: ProxySettings) {
    this.#exchange = exchange;
    this.#prefix = prefix;
    this.#candidates = preferLoggedIn(exchange, candidates);
    this.#settings = settings;
  }

  start(): void {
    const exchange = this.#exchange;
    exchange.disconnectSignal.listen(() => exchange.abort());
    exchange.onFinish(() => this.#release());
    this.#attempt(true);
  }

  // From the call.

  responded(head: ResponseHead): void {
    const call = this.#call as Call;
    if (!this.#isPrivate && mayBeLoggedIn(head)) call.forbidReuse();
    // The next step of a login needs both connections, and either would close over an unfinished body.
    if (this.#upload && this.#isPrivate && head.keepAlive && isChallenge(head)) {
      this.#cancel = holdUntilUploaded(call, this.#upload, head, () => this.#relay(head));
    } else {
      this.#relay(head);
    }
  }

  data(chunk: Buffer): void {
    const exchange = this.#exchange;
    this.#restartClock();
    if (exchange.write(chunk) || this.#isPaused) return;
    this.#setPaused(true);
    exchange.whenDrained().then(() => this.#setPaused(false));
  }

  ended(): void {
    this.#release();
    this.#exchange.end();
  }

  switched({ fields, headers }: ResponseHead, connection: OutgoingConnection, early: Buffer): void {
    const exchange = this.#exchange;
    if (!wantsWebSocket(exchange) || findHeader(fields, "upgrade")?.toLowerCase() !== "websocket") {
      return this.#fail(new Error("it switched to a protocol that was not asked for"));
    }
    this.#call = undefined;
    const tunnel = openTunnel(exchange, headers, () => connection.destroy());
    joinTunnel(tunnel, connection, early);
  }

  /** Retries only where the request cannot take effect twice. */
  broken(error: Error): void {
    const { method, body } = this.#exchange;
    this.#release();
    if (error instanceof StaleConnection && isSafe(method) && !body) this.#attempt(false);
    else this.#fail(error);
  }

  drained(): void {
    this.#restartClock();
    this.#upload?.resume();
  }

  /** A slow client is not the upstream's fault, and has limits of its own. */
  expired(): void {
    const upload = this.#upload;
    if (this.#isPaused || (upload && !upload.isWhole && !upload.isBlocked)) this.#restartClock();
    else this.#fail(new UpstreamTimeout(`silent for ${this.#settings.timeout} ms`));
  }

  get #upstream(): Upstream {
    return this.#candidates[0] as Upstream;
  }

  #attempt(mayReuse: boolean): void {
    const exchange = this.#exchange;
    const upstream = this.#upstream;
    exchange.upstream = upstream.url;
    const request = this.#requestFor(upstream);
    const own =
      privatePoolOf(exchange, upstream) ??
      (isConnectionLogin(exchange) ? openPrivatePool(exchange, upstream) : undefined);
    this.#isPrivate = own !== undefined;
    const pool = own ?? upstream.pool;
    const idle = mayReuse || own ? pool.take() : undefined;
    if (idle) return this.#send(idle, request);
    this.#cancel = upstream.connect(pool, (outcome) => {
      if (outcome instanceof Error) this.#tryNext(outcome);
      else this.#send(outcome, request);
    });
  }

  #requestFor({ address: { isSecure, origin, path } }: Upstream): UpstreamRequest {
    const exchange = this.#exchange;
    const { method, body } = exchange;
    const removed = path === undefined ? "/" : this.#prefix;
    return {
      method,
      target: forwardedTarget(exchange, removed, path),
      // Servers refuse a Host that is not the name from the handshake.
      headers: forwardedHeaders(exchange, removed, isSecure ? origin.slice("https://".length) : undefined),
      body: !body ? "none" : body.declaredLength === undefined ? "chunked" : "sized",
      upgrade: wantsWebSocket(exchange) ? "websocket" : undefined,
    };
  }

  #tryNext(error: Error): void {
    if (this.#candidates.length === 1) return this.#fail(error);
    this.#report(error);
    this.#candidates = this.#candidates.slice(1);
    this.#attempt(true);
  }

  #send(connection: UpstreamConnection, request: UpstreamRequest): void {
    const { body } = this.#exchange;
    this.#call = connection.send(request, this);
    this.#restartClock();
    if (body) this.#upload = new Upload(body, this.#call, () => this.#restartClock());
  }

  #relay({ status, headers, length }: ResponseHead): void {
    const exchange = this.#exchange;
    this.#restartClock();
    exchange.begin(status, withPublicLocation(headers, exchange, this.#prefix, this.#upstream.address), length);
  }

  #restartClock(): void {
    this.#call?.expireIn(this.#settings.timeout);
  }

  #setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.#call?.setReading(!isPaused);
    this.#restartClock();
  }

  #fail(error: unknown): void {
    if (this.#exchange.isFinished) return;
    this.#report(error);
    this.#exchange.fail(error instanceof UpstreamTimeout ? 504 : 502);
  }

  #report(error: unknown): void {
    const { method, path } = this.#exchange;
    failures.write(`upstream ${this.#upstream.url} failed: ${messageOf(error)}`, { method, path });
  }

  #release(): void {
    const call = this.#call;
    this.#call = undefined;
    this.#cancel?.();
    this.#upload?.detach();
    call?.release();
  }
}
