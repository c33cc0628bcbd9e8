// Which node does what for a route.
import { hash } from "node:crypto";
import type { Route, Settings } from "../../settings/model.ts";
import { isAssetHandler } from "../../settings/queries.ts";

/** Whether the answer takes no application code. */
export function isServedByFront({ target }: Route): boolean {
  return target.kind === "handler" ? isAssetHandler(target.handler) : target.kind !== "mount" && target.kind !== "app";
}

/** Whether application code sees a request before whatever answers it does. */
export function hasHooks({ authenticate, onHeaders, onFree }: Route): boolean {
  return Boolean(authenticate || onHeaders || onFree);
}

/**
 * Identifies a route and its guards. A minion may run another version than its front, and takes a request only if
 * both come to the same key, so that a new guard is never bypassed.
 */
export function routeKey(route: Route, { authentications, validators }: Settings): string {
  const authentication = authentications.find(({ name }) => name === route.authenticate);
  const validator = validators.find(({ name }) => name === authentication?.validator);
  const test = validator && ("pattern" in validator ? [validator.pattern] : validator.function.name);
  const guards = [route.onHeaders?.name, authentication?.type, authentication?.value, test];
  return `/${hash("sha256", JSON.stringify([route.match, route.path, isServedByFront(route), guards])).slice(0, 24)}`;
}

export function routeKeysOf(settings: Settings): Set<string> {
  return new Set(settings.domains.flatMap(({ routes }) => routes.map((route) => routeKey(route, settings))));
}
