import { log } from "../../../../base/log.ts";
import type { Domain } from "../../../../settings/model.ts";
import type { HealthCheckSettings } from "../../../../settings/proxy-options.ts";
import { bracketed } from "../../core/target.ts";
import type { ResponseHead } from "../../transport/http1/response-parser.compat.ts";
import { type Call, NO_LISTENER, type UpstreamConnection, type UpstreamRequest } from "./call.ts";
import { withOwnHeaders } from "./forwarded-head.ts";
import type { Upstream } from "./upstream.ts";

/** Asks one upstream for a path again and again, until it is closed. Each time takes a new connection. */
class HealthCheck {
  readonly #upstream: Upstream;
  readonly #request: UpstreamRequest;
  readonly #interval: number;
  #call?: Call;
  #timer?: NodeJS.Timeout;

  constructor(upstream: Upstream, request: UpstreamRequest, interval: number) {
    this.#upstream = upstream;
    this.#request = request;
    this.#interval = interval;
  }

  run(): void {
    const upstream = this.#upstream;
    if (upstream.isClosed) return;
    upstream.connectAlone((outcome) => (outcome instanceof Error ? this.#finish(outcome.message) : this.#ask(outcome)));
  }

  #ask(connection: UpstreamConnection): void {
    const timeout = this.#upstream.settings.connectTimeout;
    let failure: string | undefined;
    this.#timer = setTimeout(() => this.#finish(`no answer within ${timeout} ms`), timeout);
    this.#call = connection.send(this.#request, {
      ...NO_LISTENER,
      responded({ status }: ResponseHead): void {
        if (status >= 400) failure = `it answered with status ${status}`;
      },
      ended: () => this.#finish(failure),
      switched: () => this.#finish("it switched to a protocol that was not asked for"),
      broken: (error) => this.#finish(error.message),
    });
    this.#call.forbidReuse();
  }

  #finish(failure: string | undefined): void {
    const upstream = this.#upstream;
    clearTimeout(this.#timer);
    this.#call?.release();
    this.#call = undefined;
    if (upstream.isClosed) return;
    if (failure && upstream.isHealthy) log.warn(`upstream ${upstream.url} fails its health check: ${failure}`);
    if (!failure && !upstream.isHealthy) log.info(`upstream ${upstream.url} passes its health check again`);
    upstream.isHealthy = !failure;
    setTimeout(() => this.run(), this.#interval).unref();
  }
}

/** Holds checks back until the worker serves, so that `redoubt check` sends none. */
class HealthChecks {
  readonly #started = Promise.withResolvers<void>();

  start(): void {
    this.#started.resolve();
  }

  /** Does nothing unless the domain has proxy_health. */
  add(upstream: Upstream, domain: Domain): void {
    const settings = domain.proxy?.healthCheck;
    if (!settings) return;
    const check = new HealthCheck(upstream, requestFor(upstream, domain, settings), settings.interval);
    this.#started.promise.then(() => check.run());
  }
}

export const healthChecks: HealthChecks = new HealthChecks();

/** It has the host that a client's request would have, where the domain has a plain name. */
function requestFor(
  { address }: Upstream,
  { pattern, proxy }: Domain,
  { target }: HealthCheckSettings,
): UpstreamRequest {
  const own = new URL(address.origin);
  const name = /[*?[]/.test(pattern) ? undefined : bracketed(pattern);
  const headers = ["host", address.isSecure ? own.host : (name ?? own.host), "user-agent", "redoubt-health-check"];
  return {
    method: "GET",
    target,
    headers: withOwnHeaders(headers, proxy?.headers, name ?? own.hostname),
    body: "none",
  };
}
