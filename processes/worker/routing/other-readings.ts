// To many upstreams, /admin, /ADMIN/ and /admin;x/ all mean /admin/. So a request that an open route passes on must also
// get past the password and the addresses of every route that any reading of its path leads to.
import type { Route } from "../../../settings/model.ts";
import type { Endpoint, Exchange } from "../core/exchange.ts";
import { encodeByte, encodePath } from "../core/target.ts";
import { readingsOf } from "./path-readings.ts";
import { createLookup, type Lookup, type RouteEntry, toggleFinalSlash } from "./sent-path.ts";

/** Such a path has no other reading, but for its case and a final slash. */
const PLAIN_PATH = /^(?!.*(?:\/\/|\/\.|\.\/|\.$))[\w./~-]*$/;

function isProtected({ allowFrom, basicAuth }: Route): boolean {
  return allowFrom !== undefined || basicAuth !== undefined;
}

/** A filemap and its fallback are one route to a client, and have the same guards. */
function isTwin(one: Route, other: Route): boolean {
  return one === other || (one.match === other.match && one.path === other.path && Boolean(one.fallsThrough));
}

/** `entries` are the domain's routes in matching order. Where none is protected, `endpoint` comes back as it is. */
export function guardOtherReadings(
  endpoint: Endpoint,
  own: Route,
  entries: readonly RouteEntry[],
  restrict: (endpoint: Endpoint, route: Route) => Endpoint,
): Endpoint {
  const isOther = (route: Route): boolean => isProtected(route) && !isTwin(own, route) && !isTwin(route, own);
  const others = entries.map(({ route }) => route).filter(isOther);
  if (own.match !== "prefix" || others.length === 0) return endpoint;
  // An open route is left out: it would take the request if it came here again, but the upstream knows nothing of it.
  const rivals = entries.filter(({ route }) => isOther(route) || isTwin(own, route));
  const lookups: Lookup[] = [false, true].map((ignoresCase) => createLookup([], rivals, ignoresCase));

  function reachedBy(exchange: Exchange): Route[] {
    const readings = readingsFor(exchange);
    if (!readings) return others;
    const method = exchange.method.toUpperCase();
    const paths = readings.flatMap((path) => (path === own.path ? [] : [path, toggleFinalSlash(path)]));
    const found = paths.flatMap((path) => lookups.map((lookUp) => lookUp(path, method)));
    return others.filter((route) => found.includes(route));
  }

  return (exchange) => reachedBy(exchange).reduce((next, route) => restrict(next, route), endpoint)(exchange);
}

/** Those of the form that is passed on. Undefined if there is no telling where they lead. */
function readingsFor({ keepsPath, sentPath, path }: Exchange): string[] | undefined {
  const passed = keepsPath ? sentPath.replace(/[\x80-\xff]/g, encodeByte) : encodePath(path);
  if (PLAIN_PATH.test(passed)) return [passed];
  const readings = readingsOf("", passed);
  return readings && [...readings];
}
