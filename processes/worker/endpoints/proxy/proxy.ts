import type { Settings } from "../../../../settings/model.ts";
import type { Endpoint } from "../../routing/router.ts";
import { Forwarding } from "./forwarding.ts";
import { Upstream } from "./upstream.ts";

/** Gives each request to the next upstream in turn, with the others to fall back on. */
export function createProxy(prefix: string, urls: readonly string[], settings: Settings): Endpoint {
  const upstreams = urls.map((url) => new Upstream(url, settings.proxy));
  let turn = 0;

  function candidates(): Upstream[] {
    const awake = upstreams.filter((upstream) => !upstream.isResting);
    const resting = upstreams.filter((upstream) => !awake.includes(upstream));
    const first = turn++ % (awake.length || 1);
    return [...awake.slice(first), ...awake.slice(0, first), ...resting];
  }

  return (exchange) => {
    if (exchange.method.toUpperCase() === "CONNECT") exchange.respond(501);
    else if (!exchange.isFinished) new Forwarding(exchange, prefix, candidates(), settings.proxy).start();
  };
}
