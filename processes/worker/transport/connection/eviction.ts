import type { Connection } from "./connection.ts";

const EVICTION_GRACE = 200;

/**
 * After `timeout`, tells the remaining connections to finish, and shortly afterwards destroys `carriers`: the
 * connections themselves, or the sessions that they run on.
 */
export function evictAfter(timeout: number, connections: Set<Connection>, carriers: Set<{ destroy(): void }>): void {
  setTimeout(() => {
    for (const connection of connections) connection.protocol.evict?.();
    setTimeout(() => {
      for (const carrier of carriers) carrier.destroy();
    }, EVICTION_GRACE);
  }, timeout);
}
