// Wraps an endpoint in its route's limits, hooks and authentication. None reads the body unless asked to.
import type { Route, Settings } from "../../../../settings/model.ts";
import { lookUp } from "../../../../settings/names.ts";
import { currentRequest } from "../../core/current-request.ts";
import type { Endpoint } from "../../core/exchange.ts";
import { type Check, passes } from "../../endpoints/handler/check.ts";
import { HandlerRequest, requestOf } from "../../request/handler-request.ts";
import { failWith, logFailure } from "../../request/response/failure.ts";
import type { Application, Callable } from "../../runtime/application/application.ts";
import { restricted } from "./access.ts";
import { createAuthentication } from "./authentication.ts";

/** In order: what `restricted` checks, on_headers, authentication. A route that has none gets its endpoint back. */
export function guard(endpoint: Endpoint, route: Route, settings: Settings, application: Application): Endpoint {
  const checks: Check[] = [];
  if (route.onHeaders) {
    const hook = application.callable(route.onHeaders);
    checks.push({ name: `on_headers ${hook.name}`, run: (exchange) => hook.call(requestOf(exchange)) });
  }
  if (route.authenticate) {
    const authentication = lookUp(settings.authentications, "authentication", route.authenticate, route.at);
    checks.push(createAuthentication(authentication, settings, application));
  }
  let guarded = checks.length > 0 ? checked(endpoint, checks) : endpoint;
  if (route.onFree) guarded = freed(guarded, application.callable(route.onFree));
  if (guarded !== endpoint) guarded = followed(guarded);
  return restricted(guarded, route, settings);
}

/** Keeps the request current across the awaits of an endpoint that runs application code. */
export function followed(endpoint: Endpoint): Endpoint {
  return (exchange) => currentRequest.follow(exchange, () => endpoint(exchange));
}

export function checked(endpoint: Endpoint, checks: readonly Check[]): Endpoint {
  return (exchange) => {
    const request = requestOf(exchange);
    HandlerRequest.lifetimeOf(request).extend(async () => {
      for (const check of checks) if (!(await passes(exchange, check))) return;
      try {
        if (exchange.body) await HandlerRequest.bodyOf(request).restore();
        endpoint(exchange);
      } catch (error) {
        failWith(exchange, error, "the server");
      }
    });
  };
}

function freed(endpoint: Endpoint, hook: Callable): Endpoint {
  return (exchange) => {
    const request = requestOf(exchange);
    HandlerRequest.lifetimeOf(request).whenOver(() => {
      Promise.try(hook.call, request).catch((error) => logFailure(exchange, error, `on_free ${hook.name}`));
    });
    endpoint(exchange);
  };
}
