// Converts between HTTP/2's fields and HTTP/1-style heads.
import type { ExchangeHead } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import { isMethod } from "../../core/method.ts";

export interface Http2Head extends ExchangeHead {
  /** The status that it is refused with. */
  fault: number | undefined;
  /** What follows on the stream is another protocol, and not a body. */
  upgrade?: boolean;
}

/** What HTTP/1 spends on ": " and the end of the line. */
const FIELD_OVERHEAD = 4;
/** They belong to an HTTP/1 connection, and would make a response malformed. */
const FORBIDDEN_HEADERS = new Set(["connection", "te", "http2-settings"]);

/** Takes names and values in turn. nghttp2 has already checked their syntax. */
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
    isMalformed ||= trimmed(value).length < value.length;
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
  else if (isMalformed || !isMethod(method) || method === "CONNECT" || method === "PRI") fault = 400;
  return { method, target, version: "2.0", rawHeaders, fault };
}

/** Formats headers as the "name: value" lines that the session takes. */
export function fieldLines(headers: HeaderList): string {
  let lines = "";
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index] as string;
    if (!FORBIDDEN_HEADERS.has(name)) lines += `${name}: ${trimmed(headers[index + 1] as string)}\r\n`;
  }
  return lines;
}

function isBlank(code: number): boolean {
  return code === 0x20 || code === 0x09;
}

/** `trim` would take no-break spaces too. */
function trimmed(value: string): string {
  let [start, end] = [0, value.length];
  while (start < end && isBlank(value.charCodeAt(start))) start++;
  while (start < end && isBlank(value.charCodeAt(end - 1))) end--;
  return value.slice(start, end);
}
