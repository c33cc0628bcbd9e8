import type { Domain, HttpSettings, Route, Settings } from "../../../settings/model.ts";
import { inMatchingOrder, takesMethod } from "../../../settings/queries.ts";
import { compileRegex, type Regex } from "../../../settings/regex.ts";
import type { Endpoint, Exchange } from "../core/exchange.ts";
import type { ResponseFilter } from "../core/response-filter.ts";
import { RateLimiter } from "./guards/rate-limit.ts";
import { createFilters } from "./responses/domain-filter.ts";
import { type CompiledRule, compileRule } from "./rules.ts";
import { type RouteEntry, SentPathCheck } from "./sent-path.ts";

const HANDLER_METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const BODILESS_METHODS = ["GET", "HEAD", "OPTIONS"];

type Condition = (exchange: Exchange) => boolean;

interface Entry extends RouteEntry {
  regex?: Regex;
  /** Set if the endpoint passes requests on, and may do so with the path as sent. */
  sentPaths?: SentPathCheck;
  /** Set if it takes only some of the requests that match it. */
  takes?: Condition;
  endpoint: Endpoint;
}

function methodsOf(route: Route, { bodyMax }: HttpSettings): readonly string[] | undefined {
  if (!route.methods && route.target.kind !== "handler" && bodyMax > 0) return undefined;
  return (bodyMax > 0 ? HANDLER_METHODS : BODILESS_METHODS).filter((method) => takesMethod(route, method));
}

/** One domain's rules, and then its routes, of which the first that matches both the path and the method wins. */
export class Router {
  /** Set if the domain changes its responses. */
  readonly filterFor?: (exchange: Exchange) => ResponseFilter;
  readonly #limiter?: RateLimiter;
  readonly #rules: CompiledRule[];
  readonly #patterns: Entry[] = [];
  /** For the path of each exact route, everything that matches it, so that no list is searched. */
  readonly #byPath = new Map<string, Entry[]>();

  constructor(
    domain: Domain,
    { http, proxy }: Settings,
    createEndpoint: (route: Route) => Endpoint,
    createCondition: (route: Route) => Condition,
  ) {
    this.filterFor = createFilters(domain);
    this.#limiter = domain.rateLimit && RateLimiter.of(domain.rateLimit);
    this.#rules = domain.rules.map(compileRule);
    const all: Entry[] = [];
    const check = proxy.path === "sent" ? new SentPathCheck(domain.rules, all) : undefined;
    for (const route of inMatchingOrder(domain.routes)) {
      const regex = route.match === "regex" ? compileRegex(route.path) : undefined;
      const sentPaths = passesOn(route) ? check : undefined;
      const takes = route.fallsThrough ? createCondition(route) : undefined;
      const entry = {
        route,
        regex,
        sentPaths,
        takes,
        methods: methodsOf(route, http),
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
  }

  route(exchange: Exchange): void {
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
      if ((exchange.body?.declaredLength ?? 0) > exchange.service.http.bodyMax) exchange.reject(413);
      else entry.endpoint(exchange);
      return;
    }
    if (allowed) exchange.respond(405, ["allow", [...allowed].join(", ")]);
    else exchange.respond(404);
  }
}

function passesOn({ match, target }: Route): boolean {
  return match === "prefix" && (target.kind === "proxy" || target.kind === "mount");
}

function matches({ route, regex }: Entry, path: string): boolean {
  return regex ? regex.test(path) : path.startsWith(route.path);
}
