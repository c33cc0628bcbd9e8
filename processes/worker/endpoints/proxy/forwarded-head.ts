// A request as it is passed on, to an upstream or to a mounted application.

import { authorityOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import { appendHeader, type HeaderList } from "../../core/headers.ts";

const PLAIN_PATH = /^[\w./~-]*$/;
const HOP_BY_HOP = new Set([
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade",
]);
/** What only this server may say. CGI and its heirs read "_" as "-", and "proxy" as their HTTP_PROXY. */
const OURS = /^(?:host|content[-_]length|expect|proxy|forwarded|x[-_]forwarded[-_].*|x[-_]real[-_]ip)$/;

/** Spells a decoded path so that no parser finds a separator in it that the rules did not see. */
export function encodePath(path: string): string {
  return PLAIN_PATH.test(path) ? path : encodeURI(path).replace(/[?#;]/g, encodeURIComponent);
}

/** The normalised path with `base` in place of `prefix`, and the query. */
export function onwardTarget({ path, query }: Exchange, prefix: string = "/", base: string = "/"): string {
  const target = base + encodePath(path.slice(prefix.length));
  return query === "" ? target : `${target}?${query.replace(/[#\x80-\xff]/g, encodeByte)}`;
}

export function encodeByte(byte: string): string {
  return `%${Buffer.from(byte, "latin1").toString("hex").toUpperCase()}`;
}

/** Calls `visit`, with the name in lower case, for each header that is meant for more than one connection. */
function forEachEndToEnd(raw: readonly string[], visit: (name: string, value: string) => void): void {
  const names = raw.map((text, index) => (index % 2 === 0 ? text.toLowerCase() : ""));
  const listed = names.flatMap((name, index) =>
    name === "connection" ? (raw[index + 1] as string).toLowerCase().split(/[ \t]*,[ \t]*/) : [],
  );
  for (let index = 0; index < raw.length; index += 2) {
    const name = names[index] as string;
    if (!HOP_BY_HOP.has(name) && !listed.includes(name)) visit(name, raw[index + 1] as string);
  }
}

/** Names and values in turn, as HTTP/1.1 has them. `removedPrefix` is what the receiver's path lacks. */
export function onwardHeaders(exchange: Exchange, removedPrefix: string, host?: string): string[] {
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

/** What the client gets of the headers of an answer. Throws on a bad one. */
export function returnedHeaders(raw: readonly string[]): HeaderList {
  const headers: string[] = [];
  forEachEndToEnd(raw, (name, value) => appendHeader(headers, name, value));
  return headers;
}
