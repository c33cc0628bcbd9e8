import { performance } from "node:perf_hooks";
import { insideJail } from "../../../../sandbox/enter.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { Destination, ProxySettings } from "../../../../settings/model.ts";
import { parseUpstreamUrl, type UpstreamAddress } from "../../../../settings/upstream-url.ts";
import { type ClientTls, clientContext, Dial, type LocalPeer } from "../../transport/connection/dial.ts";
import { type UpstreamConnection, UpstreamTimeout } from "./call.ts";
import { Http1Upstream } from "./http1-upstream.ts";
import { Pool } from "./pool.ts";

/** Below the 5 seconds after which Node and Apache close idle connections, so that few requests race with a close. */
const IDLE_TIME = 4000;
const MAX_IDLE_CONNECTIONS = 256;
/** How long an unreachable upstream is tried only after all others. */
const DOWN_TIME = 10_000;

/** How an upstream is reached. */
export interface UpstreamTransport {
  peer: Destination | LocalPeer;
  tls: Omit<ClientTls, "protocols"> | undefined;
}

/** One server that requests are forwarded to, and its connections. */
export class Upstream {
  /** For logs. */
  readonly url: string;
  readonly address: UpstreamAddress;
  /** Shared by all clients. */
  readonly pool: Pool<Http1Upstream> = new Pool(IDLE_TIME, MAX_IDLE_CONNECTIONS);
  readonly #transport: UpstreamTransport;
  readonly #settings: ProxySettings;
  #downUntil = 0;

  constructor(url: string, address: UpstreamAddress, transport: UpstreamTransport, settings: ProxySettings) {
    this.url = url;
    this.address = address;
    this.#transport = transport;
    this.#settings = settings;
  }

  get isDown(): boolean {
    return this.#downUntil > 0 && performance.now() < this.#downUntil;
  }

  /** Makes a connection that will go to `pool` after its request. Returns a function that cancels. */
  connect(pool: Pool<Http1Upstream>, done: (outcome: UpstreamConnection | Error) => void): () => void {
    const { peer, tls } = this.#transport;
    const { connectTimeout } = this.#settings;
    const cancel = (): void => {
      clearTimeout(timer);
      dial.cancel();
    };
    const finish = (outcome: UpstreamConnection | Error): void => {
      cancel();
      this.#downUntil = outcome instanceof Error ? performance.now() + DOWN_TIME : 0;
      done(outcome);
    };
    const timer = setTimeout(
      () => finish(new UpstreamTimeout(`no connection within ${connectTimeout} ms`)),
      connectTimeout,
    );
    const dial = new Dial(peer, tls && { ...tls, protocols: [] }, {
      connected: (connection) => finish(new Http1Upstream(connection, pool)),
      failed: finish,
    });
    return cancel;
  }

  /** Connections that are in use close when their requests end. */
  close(): void {
    this.pool.close();
  }
}

export function upstreamAt(url: string, settings: ProxySettings): Upstream {
  const address = parseUpstreamUrl(url);
  const { peer, isSecure } = address;
  if ("socket" in peer) {
    return new Upstream(url, address, { peer: { socket: reachablePath(peer.socket) }, tls: undefined }, settings);
  }
  const tls = isSecure ? { context: clientContext(true, settings.trusted), host: peer.host } : undefined;
  return new Upstream(url, address, { peer, tls }, settings);
}

function reachablePath(socket: string): string {
  const path = insideJail(socket);
  if (path === undefined) throw new Error(`proxy: ${quoted(socket)} lies outside the workers' root; move it there`);
  return path;
}
