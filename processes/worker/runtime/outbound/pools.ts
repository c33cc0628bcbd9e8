import { hash } from "node:crypto";
import type { LRUCache } from "lru-cache";
import type { Agent } from "undici";
import type { OutboundTls } from "../../../../api/outbound.ts";
import { library } from "../application/libraries.ts";
import { tlsOptionsOf } from "./peer.ts";

const MAX_POOLS = 64;
/** Calling a transfer off does not stop a connection that is being made, so that has a limit of its own. */
const CONNECT_TIMEOUT = 30_000;

let pools: LRUCache<string, Agent> | undefined;

/** Requests share connections only if they would have made them alike. */
export function poolFor(tls: OutboundTls = {}, socketPath?: string): Agent {
  pools ??= new (library<typeof import("lru-cache")>("lru-cache").LRUCache)<string, Agent>({
    max: MAX_POOLS,
    dispose: (pool) => pool.close(),
  });
  const traits = [tls.ca, tls.cert, tls.key, tls.passphrase, tls.verify !== false, socketPath];
  const key = hash("sha256", JSON.stringify(traits.map((trait) => trait?.toString())));
  let pool = pools.get(key);
  if (!pool) {
    pool = new (library<typeof import("undici")>("undici").Agent)({
      connect: { ...tlsOptionsOf(tls), socketPath, timeout: CONNECT_TIMEOUT },
      headersTimeout: 0,
      bodyTimeout: 0,
    });
    pools.set(key, pool);
  }
  return pool;
}
