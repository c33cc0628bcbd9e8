// Most requests arrive alone and in one piece, with no body or a small one. The llhttp binding costs more for one of
// those than routing, handling and answering it together, so a strict subset is recognised here. All else, every
// malformed request included, goes to llhttp, and a property test holds the two to the same reading.
import { headerIn, joinValues } from "../../core/headers.ts";
import { DIGIT, hasAt, hasFoldedAt, isLineEnd, SPACE, skip, TEXT, TOKEN, VISIBLE } from "./head-bytes.ts";
import type { RequestHead } from "./parser.compat.ts";

const METHODS = ["GET", "POST", "HEAD", "PUT", "PATCH", "DELETE"];
const VERSION = " HTTP/1.1\r\n";
const MAX_LENGTH_DIGITS = 5;
const COLON = 0x3a;
const ZERO = 0x30;

/** The headers that bear on framing or on the connection, by the length of their names, which all differ. */
const SPECIAL: (string | undefined)[] = new Array(32).fill(undefined);
for (const name of ["host", "connection", "content-length", "transfer-encoding", "upgrade", "proxy-connection"]) {
  SPECIAL[name.length] = name;
}

// A cache on the hot path: consecutive requests usually name the same host, and one string is quick to compare with itself.
let lastHost = "";

export class SimpleHead implements RequestHead {
  readonly method: string;
  target = "";
  readonly version = "1.1";
  keepAlive = true;
  readonly upgrade = false;
  /** As Latin-1. */
  body = "";
  #host = "";
  #length = -1;
  #text = "";
  #rawHeaders?: string[];

  /** Undefined unless the bytes from `start` up to `end` are exactly one simple request. */
  static read(bytes: Buffer, start: number, end: number): SimpleHead | undefined {
    const method = methodAt(bytes, start);
    if (method === undefined) return undefined;
    const targetStart = start + method.length + 1;
    const targetEnd = skip(bytes, targetStart, end, VISIBLE);
    if (!hasAt(bytes, targetStart - 1, " /") || !hasAt(bytes, targetEnd, VERSION)) return undefined;

    const head = new SimpleHead(method);
    const bodyStart = head.#readFields(bytes, targetEnd + VERSION.length, end);
    if (bodyStart === undefined || head.#host === "" || end - bodyStart !== Math.max(head.#length, 0)) return undefined;
    const text = bytes.toString("latin1", start, end);
    head.target = text.slice(targetStart - start, targetEnd - start);
    head.#text = bodyStart === end ? text : text.slice(0, bodyStart - start);
    if (bodyStart < end) head.body = text.slice(bodyStart - start);
    return head;
  }

  private constructor(method: string) {
    this.method = method;
  }

  get rawHeaders(): string[] {
    this.#rawHeaders ??= fieldsOf(this.#text);
    return this.#rawHeaders;
  }

  header(name: string): string | undefined {
    if (name === "host") return this.#host;
    return this.#rawHeaders ? headerIn(this.#rawHeaders, name) : headerInText(this.#text, name);
  }

  /** Returns where the head ends. That is beyond `end` if a line was completed by bytes that are not the request's. */
  #readFields(bytes: Buffer, start: number, end: number): number | undefined {
    let at = start;
    while (!isLineEnd(bytes, at)) {
      const colon = skip(bytes, at, end, TOKEN);
      const lineEnd = skip(bytes, colon, end, TEXT);
      if (colon === at || colon === lineEnd || bytes[colon] !== COLON || !isLineEnd(bytes, lineEnd)) return undefined;
      const special = colon - at < SPECIAL.length ? SPECIAL[colon - at] : undefined;
      if (special && hasFoldedAt(bytes, at, special)) {
        if (bytes[colon + 1] !== SPACE || !this.#takes(special, bytes, colon + 2, lineEnd)) return undefined;
      }
      at = lineEnd + 2;
    }
    return at + 2;
  }

  /** Notes the value of a special header, and returns whether it is a simple one. */
  #takes(name: string, bytes: Buffer, start: number, end: number): boolean {
    const size = end - start;
    if (size === 0) return false;
    if (name === "host" && this.#host === "") {
      if (size !== lastHost.length || !hasAt(bytes, start, lastHost)) {
        if (skip(bytes, start, end, VISIBLE) < end) return false;
        lastHost = bytes.toString("latin1", start, end);
      }
      this.#host = lastHost;
      return true;
    }
    if (name === "content-length" && this.#length < 0) {
      if (size > MAX_LENGTH_DIGITS || skip(bytes, start, end, DIGIT) < end) return false;
      this.#length = 0;
      for (let at = start; at < end; at++) this.#length = 10 * this.#length + (bytes[at] as number) - ZERO;
      return true;
    }
    if (name !== "connection" || !this.keepAlive) return false;
    this.keepAlive = size === "keep-alive".length && hasFoldedAt(bytes, start, "keep-alive");
    return this.keepAlive || (size === "close".length && hasFoldedAt(bytes, start, "close"));
  }
}

/** One of the constants, which later comparisons tell by identity. */
function methodAt(bytes: Buffer, start: number): string | undefined {
  for (const method of METHODS) if (hasAt(bytes, start, method)) return method;
  return undefined;
}

function headerInText(text: string, name: string): string | undefined {
  let value: string | undefined;
  for (let start = text.indexOf("\n") + 1; start + name.length < text.length; start = text.indexOf("\n", start) + 1) {
    const colon = start + name.length;
    if (text.charCodeAt(colon) !== COLON || text.indexOf(":", start) !== colon) continue;
    if (text.slice(start, colon).toLowerCase() !== name) continue;
    value = joinValues(name, value, text.slice(colon + 1, text.indexOf("\r", colon)).trim());
  }
  return value;
}

function fieldsOf(text: string): string[] {
  const fields: string[] = [];
  for (let start = text.indexOf("\n") + 1; start < text.length - 2; ) {
    const colon = text.indexOf(":", start);
    const end = text.indexOf("\r", colon);
    fields.push(text.slice(start, colon), text.slice(colon + 1, end).trim());
    start = end + 2;
  }
  return fields;
}
