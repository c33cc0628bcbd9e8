import type { Route, Settings } from "../../../settings/model.ts";
import type { Application } from "../application/application.ts";
import { createFilemap } from "../files/filemap.ts";
import { createHandlerEndpoint } from "../handler/endpoint.ts";
import type { Endpoint } from "./router.ts";

/** Throws if the route names something that the application does not have. */
export function createEndpoint(route: Route, settings: Settings, application: Application): Endpoint {
  const { target } = route;
  switch (target.kind) {
    case "handler":
      return createHandlerEndpoint(application.callable(target.handler));
    case "filemap":
      return createFilemap(route.path, target.directory, settings.files);
    default:
      throw new Error(`${route.at}: a route cannot lead to a ${target.kind}`);
  }
}
