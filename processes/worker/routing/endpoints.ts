import type { Domain, Route, Settings } from "../../../settings/model.ts";
import { isAssetHandler } from "../../../settings/queries.ts";
import type { Endpoint, Exchange } from "../core/exchange.ts";
import type { Assets } from "../endpoints/files/assets.ts";
import { Filemap } from "../endpoints/files/filemap.ts";
import { createHandlerEndpoint } from "../endpoints/handler/endpoint.ts";
import type { MonitorPages } from "../endpoints/monitor/pages.ts";
import { createMount } from "../endpoints/mount/mount.ts";
import type { AppProxies } from "../endpoints/proxy/apps.ts";
import { createProxy } from "../endpoints/proxy/proxy.ts";
import type { Application } from "../runtime/application/application.ts";
import { wantsWebSocket } from "../transport/connection/upgrade.ts";
import { frontEndpoint } from "./front-endpoint.ts";
import { restricted } from "./guards/access.ts";
import { followed, guard } from "./guards/guard.ts";
import { matchedByFront, minionEndpoint } from "./minion-endpoint.ts";
import type { RouteFactory } from "./router.ts";

export interface EndpointContext {
  settings: Settings;
  application: Application;
  assets: Assets;
  monitorPages: MonitorPages;
  apps: AppProxies;
}

export function routeFactory(domain: Domain, context: EndpointContext): RouteFactory {
  return {
    createEndpoint: (route) => createEndpoint(route, domain, context),
    createCondition: (route) => createCondition(route, context),
    restrict: (endpoint, route) => restricted(endpoint, route, context.settings),
  };
}

/** Throws if the route names something that the application does not have. */
function createEndpoint(route: Route, domain: Domain, context: EndpointContext): Endpoint {
  const { settings, application } = context;
  const target = (): Endpoint => createTarget(route, domain, context);
  if (!settings.cluster) return guard(target(), route, settings, application);
  return (settings.cluster.role === "front" ? frontEndpoint : minionEndpoint)(route, settings, application, target);
}

function createCondition(route: Route, { settings }: EndpointContext): (exchange: Exchange) => boolean {
  // A minion has a stand-in for the filemap.
  if (route.target.kind !== "filemap") return matchedByFront(route, settings);
  const filemap = new Filemap(route.path, route.target, settings.files);
  return (exchange) => !wantsWebSocket(exchange) && filemap.has(exchange.path);
}

function createTarget(
  route: Route,
  domain: Domain,
  { settings, application, assets, monitorPages, apps }: EndpointContext,
): Endpoint {
  const { target } = route;
  switch (target.kind) {
    case "handler":
      if (isAssetHandler(target.handler)) return assets.createEndpoint(target.handler);
      return createHandlerEndpoint(application.callable(target.handler), route, settings, application);
    case "filemap":
      return new Filemap(route.path, target, settings.files).endpoint;
    case "mount":
      return followed(createMount(route.path, target.application, application));
    case "monitor":
      return monitorPages[target.page];
    case "app":
      return apps.createEndpoint(route.path, target, domain, settings);
    case "proxy":
      return createProxy(route.path, target.upstreams, domain, settings);
  }
}
