import type { Settings } from "../../../../settings/model.ts";
import type { Endpoint } from "../../core/exchange.ts";
import { ProxyRequest } from "./proxy-request.ts";
import { type Upstream, upstreamAt } from "./upstream.ts";

/** Chooses upstreams round robin, and falls back on the others. Those that are down come last. */
export function createProxy(prefix: string, urls: readonly string[], settings: Settings): Endpoint {
  const upstreams = urls.map((url) => upstreamAt(url, settings.proxy));
  let turn = 0;

  function candidates(): Upstream[] {
    if (upstreams.length === 1) return upstreams;
    const up = upstreams.filter((upstream) => !upstream.isDown);
    const down = upstreams.filter((upstream) => !up.includes(upstream));
    const first = turn++ % (up.length || 1);
    return [...up.slice(first), ...up.slice(0, first), ...down];
  }

  return (exchange) => {
    if (exchange.method.toUpperCase() === "CONNECT") exchange.respond(501);
    else if (!exchange.isFinished) new ProxyRequest(exchange, prefix, candidates(), settings.proxy).start();
  };
}
