import { isServedByFront, routeKey } from "../../../ipc/cluster/routes.ts";
import type { Route, Settings } from "../../../settings/model.ts";
import type { Endpoint } from "../core/exchange.ts";
import type { Application } from "../runtime/application/application.ts";
import type { ForwardedExchange } from "../transport/cluster/forwarded-exchange.ts";
import { guard } from "./guards/guard.ts";

/** A route's endpoint on a minion. It refuses a request unless the front matched the same route. */
export function minionEndpoint(
  route: Route,
  settings: Settings,
  application: Application,
  createTarget: () => Endpoint,
): Endpoint {
  const key = routeKey(route, settings);
  const target: Endpoint = isServedByFront(route)
    ? (exchange) => (exchange as ForwardedExchange).pass()
    : createTarget();
  const endpoint = guard(target, route, settings, application);
  return (exchange) => {
    const forwarded = exchange as ForwardedExchange;
    // Only the front has the domain's rules.
    exchange.keepsPath &&= forwarded.frontKeepsPath;
    if (forwarded.routeKey === key) endpoint(exchange);
    else forwarded.refuse();
  };
}
