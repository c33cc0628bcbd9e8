import { log } from "../../../../base/log.ts";
import type { Connection } from "./connection.ts";

const EVICTION_GRACE = 200;
const MAX_LINES = 20;
/** Up to this much is only the end of the connection: a GOAWAY, close_notify and a FIN. */
const CLOSING_BYTES = 128;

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

/** Logs the work that closing `connections` will cut off. `directive` names the time-out that has passed. */
export function logEvictions(connections: Iterable<Connection>, directive: string): void {
  let lines = 0;
  for (const connection of connections) {
    const { unsent, protocol, lastDownload = "a connection's output" } = connection;
    const requests = (protocol.unfinished?.() ?? []).map(({ method, path }) => `cut off ${method} ${path}`);
    // What only the kernel holds may still arrive after the close.
    const verb = connection.hasBacklog ? "cut off" : "may have cut off";
    const losses = requests.length === 0 && unsent > CLOSING_BYTES ? [`${verb} ${lastDownload}`] : requests;
    for (const loss of losses) {
      if (lines++ < MAX_LINES) log.warn(`${directive} ${loss}`, { address: connection.remote?.address, unsent });
    }
  }
  if (lines > MAX_LINES) log.warn(`${directive} cut off ${lines - MAX_LINES} more`);
}
