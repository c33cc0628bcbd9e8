import { isServedByFront, routeKey } from "../../../ipc/cluster/routes.ts";
import type { Route, Settings } from "../../../settings/model.ts";
import type { Endpoint, Exchange } from "../core/exchange.ts";
import type { Application } from "../runtime/application/application.ts";
import type { ForwardedExchange } from "../transport/cluster/forwarded-exchange.ts";
import { guard } from "./guards/guard.ts";

export function matchedByFront(route: Route, settings: Settings): (exchange: Exchange) => boolean {
  const key = routeKey(route, settings);
  return (exchange) => (exchange as ForwardedExchange).routeKey === key;
}

/** A route's endpoint on a minion. It refuses a request unless the front matched the same route. */
export function minionEndpoint(
  route: Route,
  settings: Settings,
  application: Application,
  createTarget: () => Endpoint,
): Endpoint {
  const isMatched = matchedByFront(route, settings);
  const target: Endpoint = isServedByFront(route)
    ? (exchange) => (exchange as ForwardedExchange).pass()
    : createTarget();
  const endpoint = guard(target, route, settings, application);
  return (exchange) => {
    const forwarded = exchange as ForwardedExchange;
    // Only the front has the domain's rules.
    exchange.keepsPath &&= forwarded.frontKeepsPath;
    if (isMatched(exchange)) endpoint(exchange);
    else forwarded.refuse();
  };
}
