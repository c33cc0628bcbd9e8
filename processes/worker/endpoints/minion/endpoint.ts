import { hasHooks, isServedByFront, routeKey } from "../../../../ipc/cluster/routes.ts";
import type { Route, Settings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import { checked, guard } from "../../routing/guards/guard.ts";
import type { Endpoint } from "../../routing/router.ts";
import type { Application } from "../../runtime/application/application.ts";
import { wantsWebSocket } from "../websocket/upgrade.ts";
import { Errand } from "./forwarded-request.ts";

/** Whatever takes application code goes to a minion: the whole request, or only the question whether to serve it. */
export function frontEndpoint(
  route: Route,
  settings: Settings,
  application: Application,
  createTarget: () => Endpoint,
): Endpoint {
  const key = routeKey(route, settings);
  const forward = (exchange: Exchange): void =>
    new Errand(exchange, key, wantsWebSocket(exchange) ? "upgrade" : "answer").start();
  const judge = (exchange: Exchange): Promise<boolean> =>
    new Promise((resolve) => {
      exchange.onFinish(() => resolve(false));
      new Errand(exchange, key, "verdict", () => resolve(true)).start();
    });

  let endpoint = isServedByFront(route) ? createTarget() : forward;
  if (isServedByFront(route) && hasHooks(route)) endpoint = checked(endpoint, [{ name: "asking a minion", judge }]);
  return guard(
    endpoint,
    { ...route, authenticate: undefined, onHeaders: undefined, onFree: undefined },
    settings,
    application,
  );
}
