// Builds the target and the headers of a request for an upstream or a mounted application.

import { forEachEndToEnd } from "../../../../base/hop-by-hop.ts";
import { HOST_PLACEHOLDER, type ProxyHeader } from "../../../../settings/proxy-options.ts";
import { authorityOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList, NO_HEADERS } from "../../core/headers.ts";
import { encodeByte, encodePath, sentPrefixLength } from "../../core/target.ts";

/** Headers that only this server may set. CGI and its like read "_" as "-", and "proxy" as HTTP_PROXY. */
const OURS = /^(?:host|content[-_]length|expect|proxy|forwarded|x[-_]forwarded[-_].*|x[-_]real[-_]ip)$/;
/** Those of them that a trusted proxy may set too. An underscore marks one that it has passed on unawares. */
const FROM_TRUSTED_PROXY = /^(?:forwarded|x-forwarded-(?!for$|prefix$)[^_]+)$/;
/** An upstream may merge trailers into the head, and guards have judged only the head. */
const NOT_IN_TRAILERS = /^(?:authorization|cookie)$/;
const NOT_IN_TARGET = /[#\x80-\xff]/g;

/** The path with `base` in place of `prefix`, and the query. */
export function forwardedTarget(exchange: Exchange, prefix: string = "/", base: string = "/"): string {
  const { path, sentPath, query } = exchange;
  const rest = exchange.keepsPath
    ? sentPath.slice(sentPrefixLength(sentPath, prefix))
    : encodePath(path.slice(prefix.length));
  const target = query === "" && !exchange.target.endsWith("?") ? base + rest : `${base}${rest}?${query}`;
  // A path that is its own normal form has no such byte.
  return query === "" && sentPath === path ? target : target.replace(NOT_IN_TARGET, encodeByte);
}

/** Alternating names and values, for HTTP/1.1. `removedPrefix` is what was cut from the start of the path. */
export function forwardedHeaders(exchange: Exchange, removedPrefix: string, host?: string): string[] {
  const { address, body, isFromTrustedProxy } = exchange;
  const authority = authorityOf(exchange);
  const headers = ["host", host ?? authority];
  const cookies: string[] = [];
  let outerPrefix = "";
  forEachEndToEnd(exchange.rawHeaders, (name, value) => {
    if (name === "cookie") cookies.push(value);
    else if (!OURS.test(name) || (isFromTrustedProxy && FROM_TRUSTED_PROXY.test(name))) headers.push(name, value);
    else if (isFromTrustedProxy && name === "x-forwarded-prefix") outerPrefix = value.replace(/\/$/, "");
  });
  // HTTP/2 sends each cookie as a header of its own.
  if (cookies.length > 0) headers.push("cookie", cookies.join("; "));

  const lacks = (name: string): boolean => !isFromTrustedProxy || findHeader(headers, name) === undefined;
  if (lacks("x-forwarded-host")) headers.push("x-forwarded-host", authority);
  if (lacks("x-forwarded-proto")) headers.push("x-forwarded-proto", schemeOf(exchange));
  if (address !== undefined) headers.push("x-forwarded-for", address, "x-real-ip", address);
  const prefix = removedPrefix === "/" ? outerPrefix : outerPrefix + encodePath(removedPrefix.slice(0, -1));
  if (prefix !== "") headers.push("x-forwarded-prefix", prefix);

  if (body && body.declaredLength === undefined) headers.push("transfer-encoding", "chunked");
  else if (body || !isSafe(exchange.method)) headers.push("content-length", String(body?.declaredLength ?? 0));
  return headers;
}

/** Applies proxy_header to a list that starts with the host, and keeps that first. */
export function withOwnHeaders(headers: HeaderList, own: readonly ProxyHeader[] | undefined, host: string): HeaderList {
  if (!own?.length) return headers;
  const result = headers.slice(0, 2);
  for (let index = 2; index < headers.length; index += 2) {
    const name = headers[index] as string;
    if (!isAmong(own, name)) result.push(name, headers[index + 1] as string);
  }
  for (const { name, value } of own) {
    const filled = value?.replace(HOST_PLACEHOLDER, () => host);
    if (filled !== undefined && name === "host") result[1] = filled;
    else if (filled !== undefined) result.push(name, filled);
  }
  return result;
}

/** The client's trailers, without those that could pass for a header that it may not set. */
export function forwardedTrailers({ body, rawHeaders, domain }: Exchange): HeaderList {
  if (!body?.trailers) return NO_HEADERS;
  const inHead = new Set(rawHeaders.flatMap((text, index) => (index % 2 === 0 ? text.toLowerCase() : [])));
  const trailers: string[] = [];
  forEachEndToEnd(body.trailers, (name, value) => {
    const isReserved = OURS.test(name) || NOT_IN_TRAILERS.test(name) || isAmong(domain?.proxy?.headers ?? [], name);
    if (!isReserved && !inHead.has(name)) trailers.push(name, value);
  });
  return trailers;
}

/** Also when spelt with underscores. */
function isAmong(own: readonly ProxyHeader[], name: string): boolean {
  const plain = name.replaceAll("_", "-");
  return own.some((each) => each.name.length === name.length && each.name.replaceAll("_", "-") === plain);
}

/** Whether the method only reads. */
export function isSafe(method: string): boolean {
  return method === "GET" || method === "HEAD" || method === "OPTIONS";
}
