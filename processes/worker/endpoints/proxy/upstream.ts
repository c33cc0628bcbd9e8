import { performance } from "node:perf_hooks";
import { insideJail } from "../../../../sandbox/enter.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { Destination, ProxySettings } from "../../../../settings/model.ts";
import { parseUpstreamUrl, type UpstreamAddress } from "../../../../settings/upstream-url.ts";
import { type ClientTls, clientContext, Dial, type LocalPeer } from "../../transport/connection/dial.ts";
import type { OutgoingConnection } from "../../transport/connection/outgoing.ts";
import { type UpstreamConnection, UpstreamTimeout } from "./call.ts";
import { Http1Upstream } from "./http1-upstream.ts";
import { Http2Upstream } from "./http2-upstream.ts";
import { Pool } from "./pool.ts";

/** Below the 5 seconds after which Node and Apache close idle connections, so that few requests race with a close. */
const IDLE_TIME = 4000;
const MAX_IDLE_CONNECTIONS = 256;
/** How long an unreachable upstream is tried only after all others. */
const DOWN_TIME = 10_000;
const BOTH_VERSIONS = ["h2", "http/1.1"];

/** How an upstream is reached. */
export interface UpstreamTransport {
  peer: Destination | LocalPeer;
  tls?: Omit<ClientTls, "protocols">;
  /** With TLS it is offered, and without it is spoken. */
  http2?: boolean;
}

type OnConnected = (outcome: UpstreamConnection | Error) => void;
type Cancel = () => void;

interface Waiter {
  done: OnConnected;
  /** Set once it has to make a connection of its own after all. */
  cancel?: Cancel;
}

/** One server that requests are forwarded to, and its connections. */
export class Upstream {
  /** For logs. */
  readonly url: string;
  readonly address: UpstreamAddress;
  readonly settings: ProxySettings;
  /** The HTTP/1.1 connections that all clients share. */
  readonly pool: Pool<Http1Upstream> = new Pool(IDLE_TIME, MAX_IDLE_CONNECTIONS);
  /** This worker's requests and tunnels that are under way. */
  active = 0;
  isHealthy = true;
  isClosed = false;
  readonly #transport: UpstreamTransport;
  readonly #sessions = new Set<Http2Upstream>();
  /** Whether the next connection will probably be HTTP/2. The last handshake decides. */
  #expectsHttp2: boolean;
  /** Requests that wait for one such connection, which they can all share. */
  readonly #waiting = new Set<Waiter>();
  #cancelShared?: Cancel;
  #downUntil = 0;

  constructor(url: string, address: UpstreamAddress, transport: UpstreamTransport, settings: ProxySettings) {
    this.url = url;
    this.address = address;
    this.settings = settings;
    this.#transport = transport;
    this.#expectsHttp2 = transport.http2 === true;
  }

  get isDown(): boolean {
    return this.#downUntil > 0 && performance.now() < this.#downUntil;
  }

  /** A connection of the upstream's usual version that can take a request now. */
  reuse(): UpstreamConnection | undefined {
    return this.#expectsHttp2 ? this.#sessions.values().find((session) => session.hasRoom) : this.pool.take();
  }

  /** Makes a connection of the upstream's usual version. */
  connect(done: OnConnected): Cancel {
    if (!this.#expectsHttp2) return this.connectAlone(done);
    const waiter: Waiter = { done };
    this.#waiting.add(waiter);
    this.#connectShared();
    return () => {
      waiter.cancel?.();
      if (!this.#waiting.delete(waiter) || this.#waiting.size > 0) return;
      this.#cancelShared?.();
      this.#cancelShared = undefined;
    };
  }

  /** The same, but never joins a connection that is being made. */
  connectAlone(done: OnConnected): Cancel {
    return this.#dial(this.pool, this.#transport.http2 === true, done);
  }

  /** Makes an HTTP/1.1 connection, which goes to `pool` after its request. */
  connectHttp1(pool: Pool<Http1Upstream>, done: OnConnected): Cancel {
    return this.#dial(pool, false, done);
  }

  /** Connections that are in use close when their requests end. */
  close(): void {
    this.isClosed = true;
    this.pool.close();
    for (const session of this.#sessions) session.retire();
  }

  #connectShared(): void {
    this.#cancelShared ??= this.connectAlone((outcome) => {
      this.#cancelShared = undefined;
      this.#serveWaiting(outcome);
      if (this.#waiting.size > 0) this.#connectShared();
    });
  }

  #serveWaiting(outcome: UpstreamConnection | Error): void {
    for (const [index, waiter] of [...this.#waiting].entries()) {
      if (outcome instanceof Http2Upstream && !outcome.hasRoom) return;
      if (!this.#waiting.delete(waiter)) continue;
      if (outcome instanceof Http1Upstream && index > 0) waiter.cancel = this.connectAlone(waiter.done);
      else waiter.done(outcome);
    }
  }

  #dial(pool: Pool<Http1Upstream>, allowsHttp2: boolean, done: OnConnected): Cancel {
    const { peer, tls } = this.#transport;
    const { connectTimeout } = this.settings;
    /** Set while it waits for the upstream's settings. */
    let starting: OutgoingConnection | undefined;
    let isOver = false;
    const cancel = (): void => {
      isOver = true;
      clearTimeout(timer);
      dial.cancel();
      starting?.destroy();
    };
    const finish = (outcome: UpstreamConnection | Error): void => {
      if (isOver) return;
      if (!(outcome instanceof Error)) starting = undefined;
      cancel();
      this.#downUntil = outcome instanceof Error ? performance.now() + DOWN_TIME : 0;
      done(outcome);
    };
    const giveUp = (): void => finish(new UpstreamTimeout(`no connection within ${connectTimeout} ms`));
    const timer = setTimeout(giveUp, connectTimeout);
    const dial = new Dial(peer, tls && { ...tls, protocols: allowsHttp2 ? BOTH_VERSIONS : [] }, {
      connected: (connection, negotiated) => {
        if (allowsHttp2) this.#expectsHttp2 = !tls || negotiated === "h2";
        if (!allowsHttp2 || !this.#expectsHttp2) return finish(new Http1Upstream(connection, pool));
        starting = connection;
        this.#startSession(connection, finish);
      },
      failed: finish,
    });
    return cancel;
  }

  /** `finish` heeds only its first call. */
  #startSession(connection: OutgoingConnection, finish: OnConnected): void {
    const session: Http2Upstream = new Http2Upstream(connection, {
      scheme: this.#transport.tls ? "https" : "http",
      idleTime: IDLE_TIME,
      ready: () => {
        this.#sessions.add(session);
        finish(session);
      },
      retired: () => {
        if (!this.#sessions.delete(session)) finish(new Error("it does not speak HTTP/2"));
      },
    });
  }
}

/** `offersHttp2` is for an https URL. */
export function upstreamAt(url: string, settings: ProxySettings, offersHttp2: boolean): Upstream {
  const address = parseUpstreamUrl(url);
  const { peer, isSecure, isH2c } = address;
  if ("socket" in peer) return new Upstream(url, address, { peer: { socket: reachablePath(peer.socket) } }, settings);
  const tls = isSecure ? { context: clientContext(true, settings.trusted), host: peer.host } : undefined;
  return new Upstream(url, address, { peer, tls, http2: isSecure ? offersHttp2 : isH2c }, settings);
}

function reachablePath(socket: string): string {
  const path = insideJail(socket);
  if (path === undefined) throw new Error(`proxy: ${quoted(socket)} lies outside the workers' root; move it there`);
  return path;
}
