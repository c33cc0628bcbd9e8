import type { Connection } from "./connection.ts";

const EVICTION_GRACE = 200;

/** Ends a drain: the connections that are left by then have their last words, and what carries them is cut off. */
export function evictAfter(timeout: number, connections: Set<Connection>, carriers: Set<{ destroy(): void }>): void {
  setTimeout(() => {
    for (const connection of connections) connection.protocol.evict?.();
    setTimeout(() => {
      for (const carrier of carriers) carrier.destroy();
    }, EVICTION_GRACE);
  }, timeout);
}
