import type { Domain, Route, Settings } from "../../../settings/model.ts";
import { inMatchingOrder, takesMethod } from "../../../settings/queries.ts";
import { compileRegex, type Regex } from "../../../settings/regex.ts";
import { AddressList } from "../core/addresses.ts";
import type { Endpoint, Exchange } from "../core/exchange.ts";
import { refusesAddress } from "./guards/allow-from.ts";
import { RateLimiter } from "./guards/rate-limit.ts";
import { guardOtherReadings } from "./other-readings.ts";
import { type CompiledRule, compileRule } from "./rules.ts";
import { type RouteEntry, SentPathCheck } from "./sent-path.ts";

const HANDLER_METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const BODILESS_METHODS = ["GET", "HEAD", "OPTIONS"];

type Condition = (exchange: Exchange) => boolean;

/** Makes the parts of a route that depend on the application. */
export interface RouteFactory {
  createEndpoint(route: Route): Endpoint;
  /** For a filemap that falls through: whether it takes a request, or leaves it to the routes after it. */
  createCondition(route: Route): Condition;
  /** Puts an endpoint behind a route's addresses and password. */
  restrict(endpoint: Endpoint, route: Route): Endpoint;
}

interface Entry extends RouteEntry {
  regex?: Regex;
  /** Set if the endpoint passes requests on, and may do so with the path as sent. */
  sentPaths?: SentPathCheck;
  /** Set if it takes only some of the requests that match it. */
  takes?: Condition;
  /** From the route's `body_max`, or the domain's. */
  bodyMax?: number;
  endpoint: Endpoint;
}

function methodsOf(route: Route, bodyMax: number): readonly string[] | undefined {
  if (!route.methods && route.target.kind !== "handler" && bodyMax > 0) return undefined;
  return (bodyMax > 0 ? HANDLER_METHODS : BODILESS_METHODS).filter((method) => takesMethod(route, method));
}

/** One domain's rules, and then its routes, of which the first that matches both the path and the method wins. */
export class Router {
  readonly #allowed?: AddressList;
  readonly #limiter?: RateLimiter;
  readonly #rules: CompiledRule[];
  readonly #patterns: Entry[] = [];
  /** For the path of each exact route, everything that matches it, so that no list is searched. */
  readonly #byPath = new Map<string, Entry[]>();

  constructor(domain: Domain, settings: Settings, { createEndpoint, createCondition, restrict }: RouteFactory) {
    const { http, proxy } = settings;
    this.#allowed = domain.allowFrom && AddressList.of(domain.allowFrom);
    this.#limiter = domain.rateLimit && RateLimiter.of(domain.rateLimit);
    this.#rules = domain.rules.map(compileRule);
    const all: Entry[] = [];
    const check = proxy.path === "sent" ? new SentPathCheck(domain.rules, all) : undefined;
    for (const route of inMatchingOrder(domain.routes)) {
      const regex = route.match === "regex" ? compileRegex(route.path) : undefined;
      const sentPaths = passesOn(route) ? check : undefined;
      const bodyMax = route.bodyMax ?? domain.bodyMax;
      const methods = methodsOf(route, bodyMax ?? http.bodyMax);
      const takes = route.fallsThrough ? createCondition(route) : undefined;
      const entry = {
        route,
        regex,
        sentPaths,
        takes,
        methods,
        bodyMax,
        endpoint: createEndpoint(route),
      };
      all.push(entry);
      if (route.match === "exact") {
        const earlier = this.#byPath.get(route.path) ?? this.#patterns.filter((other) => matches(other, route.path));
        this.#byPath.set(route.path, [...earlier, entry]);
      } else {
        this.#patterns.push(entry);
        for (const [path, entries] of this.#byPath) if (matches(entry, path)) entries.push(entry);
      }
    }
    for (const entry of all) entry.endpoint = guardOtherReadings(entry.endpoint, entry.route, all, restrict);
  }

  route(exchange: Exchange): void {
    if (this.#allowed && refusesAddress(exchange, this.#allowed)) return;
    if (this.#limiter?.refuses(exchange)) return;
    for (const rule of this.#rules) if (rule(exchange)) return;

    const { path, method } = exchange;
    const known = this.#byPath.get(path);
    let allowed: Set<string> | undefined;
    for (const entry of known ?? this.#patterns) {
      if (!known && !matches(entry, path)) continue;
      if (entry.methods && !entry.methods.includes(method)) {
        allowed = new Set([...(allowed ?? []), ...entry.methods]);
        // An upstream further down may read "get" as the GET that this route takes.
        if (entry.methods.includes(method.toUpperCase())) break;
        continue;
      }
      if (entry.takes && !entry.takes(exchange)) continue;
      if (entry.sentPaths) exchange.keepsPath = entry.sentPaths.allows(exchange.sentPath, path, method, entry.route);
      if (entry.regex) exchange.captures = entry.regex.captures(path) ?? [];
      if (!exchange.body || !refusesBody(exchange, entry)) entry.endpoint(exchange);
      return;
    }
    if (allowed) exchange.respond(405, ["allow", [...allowed].join(", ")]);
    else exchange.respond(404);
  }
}

/** Sets the body's limit. Answers 413 and returns true if the body is known to be over it. */
function refusesBody(exchange: Exchange, { bodyMax }: Entry): boolean {
  const directive = bodyMax === undefined ? "http_body_max" : "body_max";
  const reason = exchange.body?.limitTo(bodyMax ?? exchange.service.http.bodyMax, directive);
  if (reason) exchange.reject(413, undefined, reason);
  return reason !== undefined;
}

function passesOn({ match, target }: Route): boolean {
  return match === "prefix" && (target.kind === "proxy" || target.kind === "mount");
}

function matches({ route, regex }: Entry, path: string): boolean {
  return regex ? regex.test(path) : path.startsWith(route.path);
}
