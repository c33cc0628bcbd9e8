import { AsyncLocalStorage } from "node:async_hooks";
import type { Departure } from "./disconnect.ts";
import type { Exchange } from "./exchange.ts";

const followed = new AsyncLocalStorage<Exchange | undefined>();
let inHand: Exchange | undefined;

function holding<T>(exchange: Exchange | undefined, work: () => T): T {
  const outer = inHand;
  inHand = exchange;
  try {
    return work();
  } finally {
    inHand = outer;
  }
}

/** The request that the running code works for. */
export const currentRequest = {
  get: (): Exchange | undefined => inHand ?? followed.getStore(),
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
export function requestDeparture(): Departure | undefined {
  const exchange = currentRequest.get();
  return exchange && !exchange.isFinished ? exchange.departure : undefined;
}
