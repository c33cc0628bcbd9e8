import type { UpstreamAddress } from "../../../../settings/upstream-url.ts";
import type { Exchange } from "../../core/exchange.ts";
import { bracketed } from "../../core/target.ts";
import { upgradeOf } from "../../transport/connection/upgrade.ts";
import type { UpstreamRequest } from "./call.ts";
import { forwardedHeaders, forwardedTarget, withOwnHeaders } from "./forwarded-head.ts";

/** What the upstream at this address gets of a request for the route at `prefix`. */
export function upstreamRequest(exchange: Exchange, prefix: string, address: UpstreamAddress): UpstreamRequest {
  const { isSecure, isH2c, origin, path } = address;
  const { method, body, domain, host } = exchange;
  const removed = path === undefined ? "/" : prefix;
  // Servers refuse a Host that is not the name from the handshake.
  const headers = forwardedHeaders(exchange, removed, isSecure ? origin.slice("https://".length) : undefined);
  return {
    method,
    target: forwardedTarget(exchange, removed, path),
    headers: domain?.proxy ? withOwnHeaders(headers, domain.proxy.headers, bracketed(host)) : headers,
    body: !body ? "none" : body.declaredLength === undefined ? "chunked" : "sized",
    upgrade: upgradeOf(exchange),
    wantsTrailers: (isSecure || isH2c) && wantsTrailers(exchange),
  };
}

export function wantsTrailers(exchange: Exchange): boolean {
  return /\btrailers\b/i.test(exchange.header("te") ?? "");
}
