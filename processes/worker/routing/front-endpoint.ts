import { hasHooks, isServedByFront, routeKey } from "../../../ipc/cluster/routes.ts";
import type { Route, Settings } from "../../../settings/model.ts";
import type { Endpoint, Exchange } from "../core/exchange.ts";
import { ForwardedRequest } from "../endpoints/minion/forwarded-request.ts";
import type { Application } from "../runtime/application/application.ts";
import { upgradeOf, wantsWebSocket } from "../transport/connection/upgrade.ts";
import { checked, guard } from "./guards/guard.ts";

/**
 * A route's endpoint on a front. It forwards the request to a minion, or serves it here once a minion has run the
 * route's guards, if it has any.
 */
export function frontEndpoint(
  route: Route,
  settings: Settings,
  application: Application,
  createTarget: () => Endpoint,
): Endpoint {
  const forwarded = { key: routeKey(route, settings), keepsClients: route.target.kind === "app" };
  // A link cannot carry both a body and another protocol.
  const isUpgrade = (exchange: Exchange): boolean =>
    route.target.kind === "app" ? upgradeOf(exchange) !== undefined && !exchange.body : wantsWebSocket(exchange);
  const forward = (exchange: Exchange): void =>
    new ForwardedRequest(exchange, forwarded, isUpgrade(exchange) ? "upgrade" : "answer").start();
  const run = (exchange: Exchange): Promise<boolean> =>
    new Promise((resolve) => {
      exchange.onFinish(() => resolve(false));
      new ForwardedRequest(exchange, forwarded, "verdict", () => resolve(true)).start();
    });

  let endpoint = isServedByFront(route) ? createTarget() : forward;
  if (isServedByFront(route) && hasHooks(route)) endpoint = checked(endpoint, [{ name: "asking a minion", run }]);
  return guard(
    endpoint,
    { ...route, authenticate: undefined, onHeaders: undefined, onFree: undefined },
    settings,
    application,
  );
}
