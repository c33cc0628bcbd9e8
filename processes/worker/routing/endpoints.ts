import type { Route, Settings } from "../../../settings/model.ts";
import { isAssetHandler } from "../../../settings/queries.ts";
import type { Application } from "../application/application.ts";
import { frontEndpoint } from "../cluster/front/endpoint.ts";
import { minionEndpoint } from "../cluster/minion/endpoint.ts";
import { createAssetEndpoint } from "../files/assets.ts";
import { createFilemap } from "../files/filemap.ts";
import { followed, guard } from "../guard/guard.ts";
import { createHandlerEndpoint } from "../handler/endpoint.ts";
import { monitorPage } from "../monitor/pages.ts";
import { createMount } from "../mount/mount.ts";
import { createProxy } from "../proxy/proxy.ts";
import type { Endpoint } from "./router.ts";

/** Throws if the route names something that the application does not have. */
export function createEndpoint(route: Route, settings: Settings, application: Application): Endpoint {
  const target = (): Endpoint => createTarget(route, settings, application);
  if (!settings.cluster) return guard(target(), route, settings, application);
  return (settings.cluster.role === "front" ? frontEndpoint : minionEndpoint)(route, settings, application, target);
}

function createTarget(route: Route, settings: Settings, application: Application): Endpoint {
  const { target } = route;
  switch (target.kind) {
    case "handler":
      if (isAssetHandler(target.handler)) return createAssetEndpoint(target.handler, settings.files);
      return createHandlerEndpoint(application.callable(target.handler), route, settings, application);
    case "filemap":
      return createFilemap(route.path, target.directory, settings.files);
    case "mount":
      return followed(createMount(route.path, target.application, application));
    case "monitor":
      return monitorPage(target.page);
    case "proxy":
      return createProxy(route.path, target.upstreams, settings);
  }
}
