// Builds the target and the headers of a request for an upstream or a mounted application.

import { authorityOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import { forEachEndToEnd } from "../../core/hop-by-hop.ts";
import { encodeByte, encodePath } from "../../core/target.ts";

/** Headers that only this server may set. CGI and its like read "_" as "-", and "proxy" as HTTP_PROXY. */
const OURS = /^(?:host|content[-_]length|expect|proxy|forwarded|x[-_]forwarded[-_].*|x[-_]real[-_]ip)$/;

/** The normalised path with `base` in place of `prefix`, and the query. */
export function forwardedTarget({ path, query }: Exchange, prefix: string = "/", base: string = "/"): string {
  const target = base + encodePath(path.slice(prefix.length));
  return query === "" ? target : `${target}?${query.replace(/[#\x80-\xff]/g, encodeByte)}`;
}

/** Alternating names and values, for HTTP/1.1. `removedPrefix` is what was cut from the start of the path. */
export function forwardedHeaders(exchange: Exchange, removedPrefix: string, host?: string): string[] {
  const { address, body } = exchange;
  const authority = authorityOf(exchange);
  const headers = ["host", host ?? authority];
  const cookies: string[] = [];
  forEachEndToEnd(exchange.rawHeaders, (name, value) => {
    if (name === "cookie") cookies.push(value);
    else if (!OURS.test(name)) headers.push(name, value);
  });
  // HTTP/2 sends each cookie as a header of its own.
  if (cookies.length > 0) headers.push("cookie", cookies.join("; "));

  headers.push("x-forwarded-host", authority, "x-forwarded-proto", schemeOf(exchange));
  if (address !== undefined) headers.push("x-forwarded-for", address, "x-real-ip", address);
  if (removedPrefix !== "/") headers.push("x-forwarded-prefix", encodePath(removedPrefix.slice(0, -1)));

  if (body && body.declaredLength === undefined) headers.push("transfer-encoding", "chunked");
  else if (body || !isSafe(exchange.method)) headers.push("content-length", String(body?.declaredLength ?? 0));
  return headers;
}

/** Whether the method only reads. */
export function isSafe(method: string): boolean {
  return method === "GET" || method === "HEAD" || method === "OPTIONS";
}
