import { authorityOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import { isResponse } from "../../request/response/web-response.ts";
import { webGlobals } from "../../request/web/globals.compat.ts";
import type { RequestSource } from "../../request/web/lazy-request.ts";
import { send } from "../handler/send.ts";
import { forwardedHeaders, forwardedTarget } from "../proxy/forwarded-head.ts";
import { RequestUrls } from "./request-url.ts";

export interface FetchApplication {
  fetch(request: Request, environment: object): unknown;
}

/** The Fetch standard lets no Request have these. */
const FORBIDDEN_METHODS = /^(?:CONNECT|TRACE|TRACK)$/i;

/** The function returns a promise only if the application does, or the body goes in pieces. */
export function dispatchToFetch(application: FetchApplication, prefix: string): (exchange: Exchange) => unknown {
  const makeRequest = webGlobals.install();
  const urls = new RequestUrls();
  return (exchange) => {
    if (FORBIDDEN_METHODS.test(exchange.method)) return exchange.respond(501);
    const url = urls.of(`${schemeOf(exchange)}://${authorityOf(exchange)}`, forwardedTarget(exchange, prefix));
    if (url === undefined) return exchange.respond(400);

    const result = application.fetch(makeRequest(sourceOf(exchange, url, prefix)), {});
    if (isResponse(result)) return send(exchange, result);
    return Promise.resolve(result).then((response) => {
      if (!isResponse(response)) throw new TypeError("fetch did not return a Response");
      return send(exchange, response);
    });
  };
}

function sourceOf(exchange: Exchange, url: string, prefix: string): RequestSource {
  const { method, body } = exchange;
  return {
    method,
    url,
    body: method === "GET" || method === "HEAD" ? undefined : body,
    headers: () => forwardedHeaders(exchange, prefix),
    signal: () => exchange.signal,
    retain: (request) => exchange.onFinish(() => request),
  };
}
