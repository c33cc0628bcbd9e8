import { AsyncLocalStorage } from "node:async_hooks";
import type { DisconnectSignal } from "./disconnect-signal.ts";
import type { Exchange } from "./exchange.ts";

const followed = new AsyncLocalStorage<Exchange | undefined>();
let held: Exchange | undefined;

function holding<T>(exchange: Exchange | undefined, work: () => T): T {
  const outer = held;
  held = exchange;
  try {
    return work();
  } finally {
    held = outer;
  }
}

/** The request that the running code works for. */
export const currentRequest = {
  get: (): Exchange | undefined => held ?? followed.getStore(),
  /** Follows the request through the awaits and callbacks of `work`. */
  follow: <T>(exchange: Exchange, work: () => T): T => holding(undefined, () => followed.run(exchange, work)),
  /** Holds only until `work` returns. Following costs a twentieth of a simple request. */
  hold: holding,
  /** For work that outlives the request. */
  exit: <T>(work: () => T): T => holding(undefined, () => followed.exit(work)),
};

/**
 * Aborted if the client of the current request goes away. Undefined outside a request and once it is over,
 * so that a timer which a handler left behind is not tied to that handler's client for ever.
 */
export function currentDisconnectSignal(): DisconnectSignal | undefined {
  const exchange = currentRequest.get();
  return exchange && !exchange.isFinished ? exchange.disconnectSignal : undefined;
}
