import type { Domain, Settings } from "../../../../settings/model.ts";
import type { Endpoint } from "../../core/exchange.ts";
import { Balancer } from "./balancer.ts";
import { healthChecks } from "./health-check.ts";
import { ProxyRequest } from "./proxy-request.ts";
import { upstreamAt } from "./upstream.ts";

export function createProxy(prefix: string, urls: readonly string[], domain: Domain, settings: Settings): Endpoint {
  const upstreams = urls.map((url) => upstreamAt(url, settings.proxy, domain.proxy?.http2 ?? true));
  const balancer = new Balancer(domain.proxy?.balance ?? "turns", upstreams);
  for (const upstream of upstreams) healthChecks.add(upstream, domain);

  return (exchange) => {
    if (exchange.method.toUpperCase() === "CONNECT") exchange.respond(501);
    else if (!exchange.isFinished) new ProxyRequest(exchange, prefix, balancer.candidatesFor(exchange)).start();
  };
}
