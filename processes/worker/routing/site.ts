import type { Domain, HttpSettings, Server, Settings } from "../../../settings/model.ts";
import { domainId, targetsOf } from "../../../settings/queries.ts";
import { normalisePath } from "../../../settings/request-path.ts";
import type { AccessLogger } from "../core/access-logger.ts";
import { counters } from "../core/counters.ts";
import type { Endpoint, Exchange, Service } from "../core/exchange.ts";
import { StandardHeaders } from "../core/headers.ts";
import { hostOf, splitAbsoluteForm } from "../core/target.ts";
import { checkOffloading } from "../request/body/unnamed-file.ts";
import { failWith } from "../request/response/failure.ts";
import { answerChallenge, challengeTokenOf } from "../transport/tls/challenges.ts";
import type { DomainContexts } from "../transport/tls/contexts.ts";
import type { KeymgrLink } from "../transport/tls/keymgr-link.ts";
import { DomainTable } from "./domain-table.ts";
import type { EndpointContext } from "./endpoints.ts";
import { routeFactory } from "./endpoints.ts";
import { RateLimiter } from "./guards/rate-limit.ts";
import { redirectToHttps } from "./https-redirect.ts";
import { createFilters } from "./responses/domain-filter.ts";
import { Router } from "./router.ts";
import { TrustedProxies } from "./trusted-proxies.ts";

const MAX_TARGET = 8192;

/** What all of a worker's sites share. */
export interface SiteContext extends EndpointContext {
  accessLogger: AccessLogger;
  contexts: DomainContexts;
  keymgr: KeymgrLink;
  /** Counted over all sites, for http_request_limit. */
  requests: { active: number };
  /** The port that a server listens on. */
  portOf(server: string): number;
}

/** What all the names of a domain block share. */
interface Block {
  router: Router;
  filterFor: ReturnType<typeof createFilters>;
}

/** One server's requests, from either version of HTTP: finds their domain, and passes them to its router. */
export class Site implements Service {
  readonly settings: Settings;
  readonly http: HttpSettings;
  readonly standardHeaders: StandardHeaders;
  readonly domains: DomainTable;
  readonly #blocks = new Map<Domain, Block>();
  readonly #accessLogger: AccessLogger;
  readonly #contexts: DomainContexts;
  readonly #keymgr: KeymgrLink;
  readonly #requests: SiteContext["requests"];
  /** Reading the clock twice a request is worth it only if there is a metrics page. */
  readonly #measuresLatency: boolean;
  readonly #readsClock: boolean;
  readonly #proxies?: TrustedProxies;
  readonly #limiter?: RateLimiter;
  /** Set on the plain port that a configuration without servers has. */
  readonly #redirect?: Endpoint;
  /** Where requests that reach no domain are logged. */
  readonly #loggingDomain: Domain | undefined;

  constructor(server: Server, context: SiteContext) {
    const { settings, application, accessLogger } = context;
    const domains = settings.domains.filter((domain) => domain.server === (server.redirectsTo ?? server.name));
    this.settings = settings;
    this.http = settings.http;
    this.standardHeaders = new StandardHeaders(settings.http, server.tls);
    this.domains = new DomainTable(domains);
    this.#accessLogger = accessLogger;
    this.#contexts = context.contexts;
    this.#keymgr = context.keymgr;
    this.#requests = context.requests;
    this.#measuresLatency = targetsOf(settings, "monitor").some(({ page }) => page === "metrics");
    this.#readsClock = this.#measuresLatency || this.http.accessLogFormat === "json";
    application.startAfter(checkOffloading(this.http));
    if (this.http.trustedProxies.length > 0) this.#proxies = new TrustedProxies(this.http.trustedProxies);
    this.#limiter = this.http.rateLimit && RateLimiter.of(this.http.rateLimit);
    this.#loggingDomain = domains.find((domain) => domain.accessLog);
    if (server.redirectsTo) this.#redirect = redirectToHttps(context.portOf(server.redirectsTo));
    else this.#addBlocks(domains, context);
  }

  #addBlocks(domains: readonly Domain[], context: SiteContext): void {
    const byFirstName = new Map<string, Block>();
    for (const domain of domains) {
      const create = (): Block => ({
        router: new Router(domain, this.settings, routeFactory(domain, context)),
        filterFor: createFilters(domain),
      });
      this.#blocks.set(domain, byFirstName.getOrInsertComputed(domain.aliasOf ?? domain.pattern, create));
    }
  }

  serve(exchange: Exchange): void {
    this.#requests.active++;
    if (this.#readsClock) exchange.startedAt = performance.now();
    try {
      this.#proxies?.identifyClient(exchange);
      const problem = this.#locate(exchange);
      const block = this.#blocks.get(exchange.domain as Domain);
      if (block?.filterFor) exchange.filter = block.filterFor(exchange);
      const malformed = exchange.fault ?? problem;
      const token = malformed ? undefined : challengeTokenOf(exchange);
      if (token === undefined) this.#dispatch(exchange, block, malformed);
      else this.#serveChallenge(exchange, block, token).catch((error) => failWith(exchange, error, "the server"));
    } catch (error) {
      failWith(exchange, error, "the server");
    }
  }

  written(exchange: Exchange): void {
    const path = this.#logPathOf(exchange);
    if (path) this.#accessLogger.draft(path, exchange);
  }

  finished(exchange: Exchange): void {
    this.#requests.active--;
    if (exchange.status === 0) return;
    counters.addResponse(exchange.status);
    if (this.#measuresLatency) counters.addLatency((performance.now() - exchange.startedAt) / 1000);
    const path = this.#logPathOf(exchange);
    if (path) this.#accessLogger.write(path, exchange);
  }

  #logPathOf(exchange: Exchange): string | undefined {
    return (exchange.domain ?? this.#loggingDomain)?.accessLog?.path;
  }

  /** A pending challenge goes ahead of all rules. Any other token may be meant for an upstream. */
  async #serveChallenge(exchange: Exchange, block: Block | undefined, token: string): Promise<void> {
    if (!(await answerChallenge(exchange, token, this.#keymgr)) && !exchange.isFinished)
      this.#dispatch(exchange, block);
  }

  #dispatch(exchange: Exchange, block: Block | undefined, malformed?: number): void {
    if (!malformed && this.#limiter?.refuses(exchange)) return;
    const refusal = malformed ?? this.#admit(exchange);
    if (refusal) exchange.reject(refusal);
    else if (this.#redirect) this.#redirect(exchange);
    else block?.router.route(exchange);
  }

  /** Fills in the host, the domain, the path and the query, or returns the status that says why not. */
  #locate(exchange: Exchange): number | undefined {
    const { connection } = exchange;
    const absolute = exchange.target.startsWith("/") ? undefined : splitAbsoluteForm(exchange.target);
    const header = exchange.header("host");
    if (header === undefined && exchange.version === "1.0" && !absolute) {
      exchange.host = connection.tls?.serverName ?? connection.local?.address ?? "";
      exchange.domain = this.domains.find(exchange.host) ?? this.domains.fallback(connection);
    } else {
      const host = hostOf(absolute?.authority ?? header ?? "");
      if (host === undefined || (header === undefined && exchange.version !== "1.0")) return 400;
      exchange.host = host;
      exchange.domain = this.domains.find(host);
    }

    const target = absolute?.rest ?? exchange.target;
    if (target.length > MAX_TARGET) return 414;
    if (target === "*" && exchange.method === "OPTIONS") return 204;
    const mark = target.indexOf("?");
    exchange.sentPath = mark < 0 ? target : target.slice(0, mark);
    const path = normalisePath(exchange.sentPath);
    if (path === undefined) return 400;
    exchange.path = path;
    if (mark >= 0) exchange.query = target.slice(mark + 1);
    return undefined;
  }

  #allowsReuse(serverName: string, domain: Domain | undefined, host: string): boolean {
    // Only the front has the certificates, and it has allowed this already.
    if (this.settings.cluster?.role === "minion") return true;
    const first = this.domains.find(serverName);
    return Boolean(first && domain && this.#contexts.allowsReuse(first, domain, host, this.settings.tls));
  }

  #admit({ connection, host, domain }: Exchange): number | undefined {
    const { tls } = connection;
    const isReused = tls?.serverName !== undefined && tls.serverName !== host;
    if (isReused && !this.#allowsReuse(tls.serverName ?? "", domain, host)) return 421;
    if (!domain) return 404;
    if (this.#redirect) return undefined;
    // Without SNI, the handshake was another domain's, and so was any CA that vouched for the client.
    if (domain.clientVerify && !((isReused || tls?.domainId === domainId(domain)) && connection.clientCertificate))
      return 403;
    return this.#requests.active > this.http.requestLimit ? 503 : undefined;
  }
}
