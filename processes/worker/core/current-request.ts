import { AsyncLocalStorage } from "node:async_hooks";
import type { DisconnectSignal } from "./disconnect-signal.ts";
import type { Exchange } from "./exchange.ts";

/** Tracks which request the running code works for. */
class CurrentRequest {
  readonly #followed = new AsyncLocalStorage<Exchange | undefined>();
  #held: Exchange | undefined;

  get(): Exchange | undefined {
    return this.#held ?? this.#followed.getStore();
  }

  /** Makes `exchange` current for `work`, and for its awaits and callbacks. */
  follow<T>(exchange: Exchange | undefined, work: () => T): T {
    return this.hold(undefined, () => this.#followed.run(exchange, work));
  }

  /** Makes `exchange` current only until `work` returns. Cheaper: `follow` costs a twentieth of a simple request. */
  hold<T>(exchange: Exchange | undefined, work: () => T): T {
    const outer = this.#held;
    this.#held = exchange;
    try {
      return work();
    } finally {
      this.#held = outer;
    }
  }

  /** Runs `work` outside any request, so that what it leaves behind does not keep one alive. */
  exit<T>(work: () => T): T {
    return this.follow(undefined, work);
  }
}

export const currentRequest: CurrentRequest = new CurrentRequest();

/**
 * Aborted if the client of the current request goes away. Undefined outside a request and once it is over,
 * so that a timer which a handler left behind is not tied to that handler's client for ever.
 */
export function currentDisconnectSignal(): DisconnectSignal | undefined {
  const exchange = currentRequest.get();
  return exchange && !exchange.isFinished ? exchange.disconnectSignal : undefined;
}
