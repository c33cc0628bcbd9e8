// Answers a request with a file: chooses an encoding, then checks the preconditions, then the ranges.
import type { Stats } from "node:fs";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList, NO_HEADERS } from "../../core/headers.ts";
import { acceptedCodings, type Coding, compressor } from "./compression.ts";
import { checkPreconditions, mayResume } from "./conditions.ts";
import { type Content, close, closeAfter } from "./content.ts";
import type { Folder } from "./folders.ts";
import { lookUp } from "./lookup.ts";
import { isCompressible, UNKNOWN_TYPE } from "./media-types.ts";
import { partialBody, requestedRanges } from "./ranges.ts";
import { sendPieces, sendWhole } from "./transfer.ts";

const SIBLING_SUFFIXES: Record<Coding, string> = { br: ".br", gzip: ".gz" };

export interface FileResponse {
  readonly content: Content;
  readonly type: string;
  /** Where to look for precompressed siblings. */
  readonly origin?: { folder: Folder; name: string };
  readonly status: number;
  /** A handler's own, without content-type. They replace those of the same names. */
  readonly headers: HeaderList;
}

/** Takes over the content's descriptor. There is a promise only if something has to be waited for. */
export function serve(exchange: Exchange, response: FileResponse): Promise<void> | undefined {
  exchange.filter?.answersWithFile();
  return closeAfter(response.content, () => sendBestEncoding(exchange, response));
}

function sendBestEncoding(exchange: Exchange, response: FileResponse): Promise<void> | undefined {
  const { content, origin, type } = response;
  const accepted = exchange.header("accept-encoding");
  // Ranges are always of the file itself, which is what a client that resumes has saved.
  if (accepted === undefined || !mayBeEncoded(response) || exchange.header("range") !== undefined) {
    return send(exchange, response, content);
  }

  const codings = acceptedCodings(accepted);
  for (const coding of codings) {
    const sibling = origin && lookUp(origin.folder, origin.name + SIBLING_SUFFIXES[coding]);
    if (typeof sibling !== "object") continue;
    if (isUpToDate(sibling.stats, content.stats)) {
      return closeAfter(sibling, () => send(exchange, response, sibling, coding));
    }
    close(sibling);
  }

  const [coding] = codings;
  const sendSmaller = (copy: Content | undefined): Promise<void> | undefined =>
    copy && copy.size < content.size ? send(exchange, response, copy, coding) : send(exchange, response, content);
  const copy = coding && isCompressible(type) ? compressor.compress(content, coding) : undefined;
  return copy instanceof Promise ? copy.then(sendSmaller) : sendSmaller(copy);
}

function mayBeEncoded({ type, headers }: FileResponse): boolean {
  // A handler's own ETag would stand for every encoding at once.
  if (findHeader(headers, "etag") ?? findHeader(headers, "content-encoding")) return false;
  return type === UNKNOWN_TYPE || isCompressible(type);
}

/** Some compressors copy the original's time, but only to the second. */
function isUpToDate({ mtimeMs }: Stats, original: Stats): boolean {
  return mtimeMs >= original.mtimeMs || mtimeMs === Math.floor(original.mtimeMs / 1000) * 1000;
}

function send(exchange: Exchange, response: FileResponse, body: Content, coding?: Coding): Promise<void> | undefined {
  const { status, type } = response;
  const { method } = exchange;
  const headers = [...response.headers];
  if (mayBeEncoded(response)) headers.push("vary", "accept-encoding");
  supply(headers, "x-content-type-options", "nosniff");

  // Preconditions and ranges apply only to a 200 for GET or HEAD. After another method the handler has already acted.
  if (status === 200 && (method === "GET" || method === "HEAD")) {
    const validators = {
      etag: supply(headers, "etag", coding ? `"${body.tag}-${coding}"` : `"${body.tag}"`),
      lastModified: supply(headers, "last-modified", response.content.lastModified),
    };
    const verdict = checkPreconditions(exchange, validators);
    if (verdict) return void exchange.respond(verdict, verdict === 304 ? headers : NO_HEADERS);

    const allowsRanges = !coding && supply(headers, "accept-ranges", "bytes") === "bytes";
    const range = allowsRanges && method === "GET" ? exchange.header("range") : undefined;
    const ranges = range && mayResume(exchange, validators) ? requestedRanges(range, body.size) : undefined;
    if (ranges?.length === 0) return void exchange.respond(416, ["content-range", `bytes */${body.size}`]);
    if (ranges) {
      const partial = partialBody(ranges, body.size, type);
      return sendPieces(exchange, 206, [...headers, ...partial.headers], body, partial.pieces);
    }
  }

  headers.push("content-type", type);
  if (coding) headers.push("content-encoding", coding);
  return sendWhole(exchange, status, headers, body);
}

/** Adds a header unless it is there, and returns its value either way. */
function supply(headers: string[], name: string, value: string): string {
  const own = findHeader(headers, name);
  if (own === undefined) headers.push(name, value);
  return own ?? value;
}
