import { AsyncLocalStorage } from "node:async_hooks";
import type { Exchange } from "./exchange.ts";

/** The request that the running code works for, followed through awaits and callbacks. */
export const currentRequest = new AsyncLocalStorage<Exchange | undefined>();

/**
 * Aborted if the client of the current request goes away. Undefined outside a request and once it is over,
 * so that a timer which a handler left behind is not tied to that handler's client for ever.
 */
export function requestSignal(): AbortSignal | undefined {
  const exchange = currentRequest.getStore();
  return exchange && !exchange.isFinished ? exchange.signal : undefined;
}
