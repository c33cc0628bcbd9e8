// Decides whether a response is compressed, and keeps its validators right if it is.
import type { ContentCoding } from "../../core/body-encoder.ts";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList, withoutHeader } from "../../core/headers.ts";
import { createNegotiation, MIN_SIZE } from "../../endpoints/files/compression.ts";
import { isCompressible } from "../../endpoints/files/media-types.ts";

/** Each says that the body is encoded already, or vouches for its bytes as they are. */
const FIXES_THE_BYTES = ["content-encoding", "content-range", "content-digest", "repr-digest", "digest", "content-md5"];
const NO_TRANSFORM = /\bno-transform\b/i;
const ANY_MARK = /~(?:zstd|br|gzip)"/g;

const acceptedCodings = createNegotiation<ContentCoding>(["zstd", "br", "gzip"]);

/** For one request to a domain with `compress yes`. */
export class Compression {
  /** Set by `headersFor`, if the body is to be compressed. */
  coding?: ContentCoding;
  readonly #accepted?: ContentCoding;
  /** The if-none-match header as the client sent it. */
  readonly #clientTags: string;

  /** Also takes the marks off the request's ETags, so that whatever answers knows them as its own. */
  constructor(exchange: Exchange) {
    const header = exchange.header("accept-encoding");
    const wantsOriginal =
      exchange.header("range") !== undefined || NO_TRANSFORM.test(exchange.header("cache-control") ?? "");
    if (header !== undefined && !wantsOriginal) this.#accepted = acceptedCodings(header)[0];
    this.#clientTags = exchange.header("if-none-match") ?? "";
    // A copy in another coding is of no use to this client, so its tag must not match.
    if (this.#accepted) rewrite(exchange, "if-none-match", `~${this.#accepted}"`);
    rewrite(exchange, "if-match", ANY_MARK);
  }

  headersFor(status: number, headers: HeaderList, length: number | undefined): HeaderList {
    if (status === 304) return this.#notModified(headers);
    if (status < 200 || (status >= 204 && status <= 206) || !mayBeCompressed(headers, length)) return headers;
    this.coding = this.#accepted;
    if (!this.coding) return withVary(headers);
    return [
      ...withMark(withoutHeader(withVary(headers), "accept-ranges"), this.coding),
      "content-encoding",
      this.coding,
    ];
  }

  /** It must name the copy that the client has. */
  #notModified(headers: HeaderList): HeaderList {
    const marked = this.#accepted ? withMark(headers, this.#accepted) : headers;
    const tag = findHeader(marked, "etag")?.replace(/^W\//, "");
    return withVary(tag && this.#clientTags.includes(tag) ? marked : headers);
  }
}

function rewrite({ rawHeaders }: Exchange, name: string, mark: string | RegExp): void {
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const candidate = rawHeaders[index] as string;
    if (candidate.length !== name.length || candidate.toLowerCase() !== name) continue;
    rawHeaders[index + 1] = (rawHeaders[index + 1] as string).replaceAll(mark, '"');
  }
}

function mayBeCompressed(headers: HeaderList, length: number = MIN_SIZE): boolean {
  const type = findHeader(headers, "content-type") ?? "";
  // An event stream lasts, and would hold a compressor's memory all that time.
  if (length < MIN_SIZE || !isCompressible(type) || /^text\/event-stream/i.test(type)) return false;
  if (FIXES_THE_BYTES.some((name) => findHeader(headers, name) !== undefined)) return false;
  return !hasValue(headers, "cache-control", NO_TRANSFORM);
}

function hasValue(headers: HeaderList, name: string, pattern: RegExp): boolean {
  return headers.some((value, index) => index % 2 === 1 && headers[index - 1] === name && pattern.test(value));
}

function withVary(headers: HeaderList): HeaderList {
  return hasValue(headers, "vary", /\*|\baccept-encoding\b/i) ? headers : [...headers, "vary", "accept-encoding"];
}

/** A tag without its quotes cannot be marked, and must not stand for two bodies. */
function withMark(headers: HeaderList, coding: ContentCoding): HeaderList {
  const tag = findHeader(headers, "etag");
  if (tag === undefined) return headers;
  const others = withoutHeader(headers, "etag");
  return tag.endsWith('"') ? [...others, "etag", `${tag.slice(0, -1)}~${coding}"`] : others;
}
