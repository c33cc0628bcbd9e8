import { hasHooks, isServedByFront, routeKey } from "../../../ipc/cluster/routes.ts";
import type { Route, Settings } from "../../../settings/model.ts";
import type { Endpoint, Exchange } from "../core/exchange.ts";
import { ForwardedRequest } from "../endpoints/minion/forwarded-request.ts";
import type { Application } from "../runtime/application/application.ts";
import { wantsWebSocket } from "../transport/connection/upgrade.ts";
import { checked, guard } from "./guards/guard.ts";

/** Whatever takes application code goes to a minion: the whole request, or only the question whether to serve it. */
export function frontEndpoint(
  route: Route,
  settings: Settings,
  application: Application,
  createTarget: () => Endpoint,
): Endpoint {
  const key = routeKey(route, settings);
  const forward = (exchange: Exchange): void =>
    new ForwardedRequest(exchange, key, wantsWebSocket(exchange) ? "upgrade" : "answer").start();
  const run = (exchange: Exchange): Promise<boolean> =>
    new Promise((resolve) => {
      exchange.onFinish(() => resolve(false));
      new ForwardedRequest(exchange, key, "verdict", () => resolve(true)).start();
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
