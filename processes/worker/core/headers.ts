import type { HttpSettings } from "../../../settings/model.ts";

// An import of node:http would read its lazy WebSocket export, and so load all of undici.
const http: typeof import("node:http") = process.getBuiltinModule("node:http");

/**
 * Lower-case names and their values, alternating. All have been validated, so none can split a header. A list is not
 * changed once it has been sent.
 */
export type HeaderList = readonly string[];

export const NO_HEADERS: HeaderList = [];
/** Asks HTTP/1 to close after the response. It is the only framing header that a list may hold. */
export const CLOSE: HeaderList = ["connection", "close"];

/** Only the server may set these. */
const FRAMING = new Set([
  "connection",
  "keep-alive",
  "proxy-connection",
  "transfer-encoding",
  "content-length",
  "upgrade",
]);

/** Validates a header from an application or a client, and adds it unless it is about framing. Throws on a bad one. */
export function appendHeader(headers: string[], name: string, value: string): void {
  http.validateHeaderName(name);
  http.validateHeaderValue(name, value);
  const key = name.toLowerCase();
  if (!FRAMING.has(key)) headers.push(key, value);
}

export function findHeader(headers: HeaderList, name: string): string | undefined {
  for (let index = 0; index < headers.length; index += 2) if (headers[index] === name) return headers[index + 1];
  return undefined;
}

/** Finds a name, given in lower case, among a request's headers as sent. Repeated ones are joined. */
export function headerIn(raw: readonly string[], name: string): string | undefined {
  let value: string | undefined;
  for (let index = 0; index < raw.length; index += 2) {
    const candidate = raw[index] as string;
    if (candidate.length !== name.length || candidate.toLowerCase() !== name) continue;
    value = joinValues(name, value, raw[index + 1] as string);
  }
  return value;
}

export function joinValues(name: string, earlier: string | undefined, value: string): string {
  return earlier === undefined ? value : `${earlier}${name === "cookie" ? "; " : ", "}${value}`;
}

export function withoutHeader(headers: HeaderList, name: string): HeaderList {
  if (findHeader(headers, name) === undefined) return headers;
  return headers.filter((_, index) => headers[index - (index % 2)] !== name);
}

/** Those in `own` replace defaults of the same names, except that cookies and `vary` add up. */
export function mergeHeaders(defaults: HeaderList, own: HeaderList): HeaderList {
  if (defaults.length === 0) return own;
  const stays = (name: string): boolean =>
    name === "set-cookie" || name === "vary" || findHeader(own, name) === undefined;
  return [...defaults.filter((_, index) => stays(defaults[index - (index % 2)] as string)), ...own];
}

/** The headers of every response from one server. A response's own headers of the same names replace them. */
export class StandardHeaders {
  readonly #fixed: [string, string][];
  readonly #omitted: readonly string[];
  readonly #narrower = new Map<string, StandardHeaders>();
  readonly #omitting: (name: string) => StandardHeaders;
  #pairs: [string, string][] = [];
  /** Unset once its date is out of date. */
  #text?: string;

  constructor(http: HttpSettings, isSecure: boolean, omitted: readonly string[] = []) {
    this.#omitted = omitted;
    this.#omitting = (name) => new StandardHeaders(http, isSecure, [...omitted, name]);
    this.#fixed = [["server", http.serverVersion]];
    if (isSecure) this.#fixed.push(["x-content-type-options", "nosniff"]);
    if (isSecure && http.hstsMaxAge > 0) {
      const scope = http.hstsSubdomains ? "; includeSubDomains" : "";
      this.#fixed.push(["strict-transport-security", `max-age=${http.hstsMaxAge}${scope}`]);
    }
  }

  without(name: string): StandardHeaders {
    return this.#narrower.getOrInsertComputed(name, this.#omitting);
  }

  pairsFor(own: HeaderList): [string, string][] {
    if (this.#text === undefined) this.#refresh();
    return this.#pairs.filter(([name]) => findHeader(own, name) === undefined);
  }

  /** As HTTP/1 writes them. */
  get text(): string {
    return this.#text ?? this.#refresh();
  }

  textFor(own: HeaderList): string {
    const { text } = this;
    for (const [name] of this.#pairs) if (findHeader(own, name) !== undefined) return this.without(name).textFor(own);
    return text;
  }

  #refresh(): string {
    const now = new Date();
    const all: [string, string][] = [...this.#fixed, ["date", now.toUTCString()]];
    this.#pairs = all.filter(([name]) => !this.#omitted.includes(name));
    this.#text = asText(this.#pairs);
    setTimeout(() => {
      this.#text = undefined;
    }, 1000 - now.getMilliseconds()).unref();
    return this.#text;
  }
}

function asText(pairs: [string, string][]): string {
  return pairs.map(([name, value]) => `${name}: ${value}\r\n`).join("");
}
