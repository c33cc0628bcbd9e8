// The guards that take no application code, and so are a front's own.
import type { Route, Settings } from "../../../../settings/model.ts";
import { lookUp } from "../../../../settings/names.ts";
import { AddressList } from "../../core/addresses.ts";
import type { Endpoint } from "../../core/exchange.ts";
import { refusesAddress } from "./allow-from.ts";
import { PasswordGuard } from "./basic-auth.ts";
import { RateLimiter } from "./rate-limit.ts";

/** In order: allow_from, the rate limit, the password. A route that has none gets its endpoint back. */
export function restricted(endpoint: Endpoint, route: Route, settings: Settings): Endpoint {
  const { allowFrom, rateLimit, basicAuth, at } = route;
  const passwords = basicAuth && PasswordGuard.of(lookUp(settings.basicAuths, "authentication", basicAuth, at));
  const inner: Endpoint = passwords ? (exchange) => passwords.admit(exchange, endpoint) : endpoint;
  if (!allowFrom && !rateLimit) return inner;
  const allowed = allowFrom && AddressList.of(allowFrom);
  const limiter = rateLimit && RateLimiter.of(rateLimit);
  return (exchange) => {
    if (!(allowed && refusesAddress(exchange, allowed)) && !limiter?.refuses(exchange)) inner(exchange);
  };
}
