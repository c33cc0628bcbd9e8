import { Blob } from "node:buffer";
import { isAnyArrayBuffer } from "node:util/types";
import { EventStream } from "../../../../api/event-stream.ts";
import { FileBody } from "../../../../api/file.ts";
import { Html } from "../../../../api/html.ts";
import { Reply } from "../../../../api/reply.ts";
import { toJson } from "../../../../api/to-json.ts";
import { WebSocketUpgrade } from "../../../../api/websocket.ts";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList, mergeHeaders, NO_HEADERS } from "../../core/headers.ts";
import { sendEvents } from "../../request/response/events.ts";
import { declaredLengthOf, type HeaderEntries, headerList } from "../../request/response/header-list.ts";
import {
  drain,
  isIterable,
  openSource,
  PIECE_SIZE,
  piecesOfBlob,
  writeInPieces,
} from "../../request/response/source.ts";
import { headersOfResponse, isResponse } from "../../request/response/web-response.ts";
import { takeWhole, type WholeResponse } from "../../request/web/lazy-response.ts";
import { sendFileBody } from "../files/file-body.ts";
import { acceptWebSocket } from "../websocket/accept.ts";

const TEXT: HeaderList = ["content-type", "text/plain; charset=utf-8"];
const HTML: HeaderList = ["content-type", "text/html; charset=utf-8"];
const JSON_TYPE: HeaderList = ["content-type", "application/json"];
const BYTES: HeaderList = ["content-type", "application/octet-stream"];
const NO_ENTRIES: HeaderEntries = [];

type Sending = Promise<void> | undefined;

/** Sends what a handler returned. There is a promise only if the body goes in pieces. */
export function send(exchange: Exchange, result: unknown): Sending {
  if (result instanceof Reply) return sendBody(exchange, result.status, entriesOf(result), result.body);
  if (typeof result === "object" && isResponse(result)) return sendResponse(exchange, result);
  return sendBody(exchange, result === undefined ? 204 : 200, NO_ENTRIES, result);
}

function entriesOf({ headers }: Reply): HeaderEntries {
  return Symbol.iterator in headers ? [...(headers as Iterable<[string, string]>)] : Object.entries(headers);
}

function sendBody(exchange: Exchange, status: number, own: HeaderEntries, body: unknown): Sending {
  if (typeof body === "string") return sendWhole(exchange, status, typed(exchange, own, TEXT), body);
  if (body === undefined) return sendNothing(exchange, status, own);
  if (typeof body === "object" && body !== null) {
    const bytes = bytesOf(body);
    if (bytes) return sendWhole(exchange, status, typed(exchange, own, BYTES), bytes);
    if (body instanceof FileBody) return sendFileBody(exchange, status, headerList(own), body);
    if (body instanceof WebSocketUpgrade) return void acceptWebSocket(exchange, body, headerList(own));
    if (body instanceof Html) {
      if (!Html.isComplete(body)) return sendIterable(exchange, status, own, body, HTML);
      return sendWhole(exchange, status, typed(exchange, own, HTML), String(body));
    }
    if (body instanceof Blob) return sendBlob(exchange, status, own, body);
    if (body instanceof Promise) return body.then((value) => sendBody(exchange, status, own, value));
    if (body instanceof EventStream) {
      const source = openSource(exchange, body.events);
      return sendEvents(exchange, status, headerList(own), source, body.heartbeat);
    }
    if (isIterable(body)) return sendIterable(exchange, status, own, body, BYTES);
    if (body instanceof Reply || isResponse(body)) throw new TypeError("a response cannot be the body of another");
  }
  return sendWhole(exchange, status, typed(exchange, own, JSON_TYPE), toJson(body));
}

function sendWhole(exchange: Exchange, status: number, headers: HeaderList, body: string | Uint8Array): Sending {
  if (body.length <= PIECE_SIZE) return void exchange.respond(status, headers, body);
  if (!exchange.begin(status, headers, Buffer.byteLength(body))) return undefined;
  return writeInPieces(exchange, body).then(() => exchange.end());
}

/** An answer to HEAD may give the length of the body that GET would have. */
function sendNothing(exchange: Exchange, status: number, own: HeaderEntries): undefined {
  const length = exchange.method === "HEAD" ? declaredLengthOf(own) : undefined;
  if (length === undefined) exchange.respond(status, headerList(own));
  else exchange.begin(status, headerList(own), length);
}

function sendBlob(exchange: Exchange, status: number, own: HeaderEntries, blob: Blob): Sending {
  const type: HeaderEntries = blob.type === "" ? [] : [["content-type", blob.type]];
  const headers = typed(exchange, own, mergeHeaders(BYTES, headerList(type)));
  return exchange.begin(status, headers, blob.size) ? drain(exchange, piecesOfBlob(blob), toChunk) : undefined;
}

/** The head waits for the first chunk, so that a source which fails at once still gets 500. */
function sendIterable(
  exchange: Exchange,
  status: number,
  own: HeaderEntries,
  body: AsyncIterable<unknown> | Iterator<unknown>,
  type: HeaderList,
): Sending {
  const source = openSource(exchange, body);
  const length = declaredLengthOf(own);
  const headers = headerList(own);
  const begin = (): boolean => exchange.begin(status, mergeHeaders(typed(exchange, NO_ENTRIES, type), headers), length);
  return exchange.method === "HEAD" ? void begin() : drain(exchange, source, toChunk, begin);
}

/** Sends a web Response. Its head goes at once, without waiting for the first chunk. */
function sendResponse(exchange: Exchange, response: Response): Sending {
  const whole = takeWhole(response);
  if (whole) return sendWholeResponse(exchange, response.status, whole);
  const { status, body } = response;
  if (status === 0) throw new TypeError(`a Response of the type "${response.type}" cannot be sent`);
  if (response.bodyUsed) throw new TypeError("the Response's body has already been read");
  const own = headersOfResponse(response);
  if (!body) return sendNothing(exchange, status, own);
  const source = openSource(exchange, body);
  return exchange.begin(status, headerList(own), declaredLengthOf(own)) ? drain(exchange, source, toChunk) : undefined;
}

function sendWholeResponse(exchange: Exchange, status: number, { headers, body }: WholeResponse): Sending {
  if (body === null) return void exchange.respond(status, headers);
  // An error page stands in for a missing body, but not for an empty one.
  if (body === "") return void exchange.begin(status, headers, 0);
  return sendWhole(exchange, status, headers, body);
}

function bytesOf(value: unknown): Uint8Array | undefined {
  if (value instanceof Uint8Array) return value;
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  return isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined;
}

function toChunk(value: unknown): string | Uint8Array {
  const chunk = typeof value === "string" ? value : bytesOf(value);
  if (chunk === undefined) throw new TypeError(`a streamed body must yield strings or bytes, not ${typeof value}`);
  return chunk;
}

/** Adds `type` unless the application has given one. */
function typed({ addedHeaders }: Exchange, own: HeaderEntries, type: HeaderList): HeaderList {
  const fallback = findHeader(addedHeaders, "content-type") === undefined ? type : NO_HEADERS;
  return own.length === 0 ? fallback : mergeHeaders(fallback, headerList(own));
}
