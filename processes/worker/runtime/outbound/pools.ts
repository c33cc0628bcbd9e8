import { hash } from "node:crypto";
import type { LRUCache } from "lru-cache";
import type { Agent } from "undici";
import type { OutboundTls } from "../../../../api/outbound.ts";
import { libraries } from "../application/libraries.ts";
import { tlsOptionsOf } from "./peer.ts";

const MAX_POOLS = 64;
/** Cancelling a transfer does not stop a connection attempt, so that has its own limit. */
const CONNECT_TIMEOUT = 30_000;

/** The HTTP connections of outbound requests: one pool for each set of TLS options and Unix socket. */
export class ConnectionPools {
  #pools?: LRUCache<string, Agent>;

  get(tls: OutboundTls = {}, socketPath?: string): Agent {
    this.#pools ??= new (libraries.load<typeof import("lru-cache")>("lru-cache").LRUCache)<string, Agent>({
      max: MAX_POOLS,
      dispose: (pool) => pool.close(),
    });
    const traits = [tls.ca, tls.cert, tls.key, tls.passphrase, tls.verify !== false, socketPath];
    const key = hash("sha256", JSON.stringify(traits.map((trait) => trait?.toString())));
    let pool = this.#pools.get(key);
    if (!pool) {
      pool = new (libraries.load<typeof import("undici")>("undici").Agent)({
        connect: { ...tlsOptionsOf(tls), socketPath, timeout: CONNECT_TIMEOUT },
        headersTimeout: 0,
        bodyTimeout: 0,
      });
      this.#pools.set(key, pool);
    }
    return pool;
  }
}
