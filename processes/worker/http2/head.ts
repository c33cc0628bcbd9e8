// Reads a request's fields as the head that HTTP/1 would have had. nghttp2 has already checked their syntax.
import type { ExchangeHead } from "../http/exchange.ts";

const { METHODS } = process.getBuiltinModule("node:http");

export interface Http2Head extends ExchangeHead {
  /** The status that it is refused with. */
  fault: number | undefined;
  /** What follows on the stream is another protocol, and not a body. */
  upgrade?: boolean;
}

const KNOWN_METHODS = new Set(METHODS.filter((method) => method !== "CONNECT"));
/** What HTTP/1 spends on ": " and the end of the line. */
const FIELD_OVERHEAD = 4;
const OUTER_BLANKS = /^[ \t]|[ \t]$/;

/** Takes names and values in turn. */
export function readHead(fields: readonly string[], maxSize: number): Http2Head {
  const rawHeaders: string[] = [];
  let method = "-";
  let target = "-";
  let host: string | undefined;
  let cookie: string | undefined;
  let size = 0;
  let isMalformed = false;

  // A few compressed bytes can stand for megabytes of fields, so what lies past the limit is not looked at.
  for (let index = 0; index < fields.length && size <= maxSize; index += 2) {
    const name = fields[index] as string;
    const value = fields[index + 1] as string;
    size += name.length + value.length + FIELD_OVERHEAD;
    isMalformed ||= OUTER_BLANKS.test(value);
    if (name === ":method") method = value;
    else if (name === ":path") target = value;
    else if (name === ":scheme") isMalformed ||= value !== "https" && value !== "http";
    else if (name === ":authority" || name === "host") {
      isMalformed ||= host !== undefined && host.toLowerCase() !== value.toLowerCase();
      host ??= value;
    } else if (name === "cookie") cookie = cookie === undefined ? value : `${cookie}; ${value}`;
    else rawHeaders.push(name, value);
  }
  if (host !== undefined) rawHeaders.unshift("host", host);
  // Clients split it to compress it better, and RFC 9113 §8.2.3 has it joined before anything else sees it.
  if (cookie !== undefined) rawHeaders.push("cookie", cookie);

  let fault: number | undefined;
  if (size > maxSize) fault = target.length > maxSize ? 414 : 431;
  else if (isMalformed || !KNOWN_METHODS.has(method)) fault = 400;
  return { method, target, version: "2.0", rawHeaders, fault };
}
