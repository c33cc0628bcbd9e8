import { messageOf } from "../../../../base/errors.ts";
import { log, ThrottledLog } from "../../../../base/log.ts";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList } from "../../core/headers.ts";
import { endToEndHeaders } from "../../core/hop-by-hop.ts";
import type { OutgoingConnection } from "../../transport/connection/outgoing.ts";
import { type UpgradableExchange, upgradeOf } from "../../transport/connection/upgrade.ts";
import type { ResponseHead } from "../../transport/http1/response-parser.compat.ts";
import {
  type Call,
  type CallListener,
  RefusedRequest,
  StaleConnection,
  type UpstreamConnection,
  type UpstreamRequest,
  UpstreamTimeout,
} from "./call.ts";
import { forwardedTrailers, isSafe } from "./forwarded-head.ts";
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
import { Upload, type UploadOwner } from "./upload.ts";
import type { Upstream } from "./upstream.ts";
import { upstreamRequest, wantsTrailers } from "./upstream-request.ts";

/** How often a request is sent again after an HTTP/2 upstream has refused it. */
const MAX_REFUSALS = 3;

const failures = new ThrottledLog("upstreams", log.error);

/** Forwards one request to an upstream, and relays the response. */
export class ProxyRequest implements CallListener, UploadOwner {
  readonly #exchange: Exchange;
  readonly #prefix: string;
  /** The first is being tried. */
  #candidates: readonly Upstream[];
  /** The one among whose active requests this is counted. */
  #counted?: Upstream;
  #call?: Call;
  #upload?: Upload;
  /** Stops connecting, or holding the response back. */
  #cancel?: () => void;
  /** Whether the request goes on a connection that is this client's alone. */
  #isPrivate = false;
  /** Whether the client has yet to take what it was sent. */
  #isPaused = false;
  #isRetry = false;
  #refusals = 0;
  #needsHttp1 = false;

  constructor(exchange: Exchange, prefix: string, candidates: readonly Upstream[]) {
    this.#exchange = exchange;
    this.#prefix = prefix;
    this.#candidates = preferLoggedIn(exchange, candidates);
  }

  start(): void {
    const exchange = this.#exchange;
    if (this.#candidates.length === 0) {
      failures.write("answered 503: no upstream passes its health check", {
        method: exchange.method,
        path: exchange.path,
      });
      return exchange.fail(503);
    }
    exchange.disconnectSignal.onAbort(() => exchange.abort());
    exchange.onFinish(() => this.#release());
    this.#attempt(true);
  }

  // From the call.

  hinted(headers: HeaderList): void {
    this.#exchange.sendEarlyHints(headers);
  }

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

  ended(trailers?: readonly string[]): void {
    this.#release();
    this.#exchange.end(trailers && endToEndHeaders(trailers));
  }

  switched({ fields, headers }: ResponseHead, connection: OutgoingConnection, early: Buffer): void {
    const exchange = this.#exchange;
    const upstream = this.#upstream;
    const asked = upgradeOf(exchange)?.toLowerCase();
    if (asked === undefined || findHeader(fields, "upgrade")?.toLowerCase() !== asked) {
      return this.#fail(new Error("it switched to a protocol that was not asked for"));
    }
    if (this.#upload?.isWhole === false) return this.#fail(new Error("it switched protocols before it had the body"));
    this.#call = undefined;
    this.#counted = undefined;
    const tunnel = openTunnel(exchange as UpgradableExchange, headers, () => connection.destroy());
    joinTunnel(tunnel, connection, early, () => upstream.active--);
  }

  /** Retries only where the request cannot take effect twice. */
  broken(error: Error): void {
    const { method, body } = this.#exchange;
    this.#release();
    if (error instanceof StaleConnection && isSafe(method) && !body && !this.#isRetry) {
      this.#isRetry = true;
      this.#attempt(false);
    } else if (
      error instanceof RefusedRequest &&
      this.#upload?.canRepeat !== false &&
      this.#refusals++ < MAX_REFUSALS
    ) {
      this.#needsHttp1 ||= error.needsHttp1;
      this.#attempt(true);
    } else {
      this.#fail(error);
    }
  }

  drained(): void {
    this.#restartClock();
    this.#upload?.resume();
  }

  /** A slow client is not the upstream's fault, and has limits of its own. */
  expired(): void {
    const upload = this.#upload;
    if (this.#isPaused || (upload && !upload.isWhole && !upload.isBlocked)) return this.#restartClock();
    // The whole of an HTTP/2 connection may be dead.
    this.#call?.forbidReuse();
    this.#fail(new UpstreamTimeout(`silent for ${this.#upstream.settings.timeout} ms`));
  }

  // From the upload.

  uploaded(): void {
    this.#restartClock();
  }

  trailers(): HeaderList {
    return forwardedTrailers(this.#exchange);
  }

  get #upstream(): Upstream {
    return this.#candidates[0] as Upstream;
  }

  #attempt(mayReuse: boolean): void {
    const exchange = this.#exchange;
    const upstream = this.#upstream;
    exchange.upstream = upstream.url;
    this.#counted = upstream;
    upstream.active++;
    const request = upstreamRequest(exchange, this.#prefix, upstream.address);
    const own =
      privatePoolOf(exchange, upstream) ??
      (isConnectionLogin(exchange) ? openPrivatePool(exchange, upstream) : undefined);
    this.#isPrivate = own !== undefined;
    // HTTP/2 has neither upgrades nor logins for a connection.
    const http1 = own ?? (request.upgrade || this.#needsHttp1 ? upstream.pool : undefined);
    const idle = !mayReuse ? undefined : http1 ? http1.take() : upstream.reuse();
    if (idle) return this.#send(idle, request);
    const done = (outcome: UpstreamConnection | Error): void =>
      outcome instanceof Error ? this.#tryNext(outcome) : this.#send(outcome, request);
    this.#cancel = http1 ? upstream.connectHttp1(http1, done) : upstream.connect(done);
  }

  #tryNext(error: Error): void {
    if (this.#candidates.length === 1) return this.#fail(error);
    this.#report(error);
    this.#release();
    this.#candidates = this.#candidates.slice(1);
    this.#attempt(true);
  }

  #send(connection: UpstreamConnection, request: UpstreamRequest): void {
    const { body } = this.#exchange;
    this.#call = connection.send(request, this);
    this.#restartClock();
    if (!body) return;
    this.#upload ??= new Upload(body, this);
    this.#upload.sendTo(this.#call);
  }

  #relay({ status, fields, headers, length, mayHaveTrailers }: ResponseHead): void {
    const exchange = this.#exchange;
    // A length would leave no place for trailers.
    const isOpenEnded = mayHaveTrailers && (wantsTrailers(exchange) || findHeader(fields, "trailer") !== undefined);
    const returned = withPublicLocation(headers, exchange, this.#prefix, this.#upstream.address);
    this.#upload?.forget();
    this.#restartClock();
    exchange.begin(status, returned, isOpenEnded ? undefined : length);
  }

  #restartClock(): void {
    this.#call?.expireIn(this.#upstream.settings.timeout);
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
    if (this.#counted) this.#counted.active--;
    this.#counted = undefined;
    this.#cancel?.();
    this.#upload?.detach();
    call?.release();
  }
}
