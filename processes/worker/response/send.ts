import { FileBody } from "../../../api/file.ts";
import { Reply, type ReplyHeaders } from "../../../api/reply.ts";
import { WebSocketUpgrade } from "../../../api/websocket.ts";
import { sendFileBody } from "../files/file-body.ts";
import type { Exchange } from "../http/exchange.ts";
import { appendHeader, findHeader, type HeaderList, NO_HEADERS } from "../http/headers.ts";
import { acceptWebSocket } from "../websocket/accept.ts";

const TEXT: HeaderList = ["content-type", "text/plain; charset=utf-8"];
const JSON_TYPE: HeaderList = ["content-type", "application/json"];
const BYTES: HeaderList = ["content-type", "application/octet-stream"];

/** Sends what a handler returned. There is a promise only if the body is streamed. */
export function send(exchange: Exchange, result: unknown): Promise<void> | undefined {
  if (result instanceof Reply) return sendBody(exchange, result.status, listOf(result.headers), result.body);
  return sendBody(exchange, result === undefined ? 204 : 200, NO_HEADERS, result);
}

function sendBody(exchange: Exchange, status: number, headers: HeaderList, body: unknown): Promise<void> | undefined {
  if (typeof body === "string") exchange.respond(status, typed(headers, TEXT), body);
  else if (body === undefined) exchange.respond(status, headers);
  else if (body instanceof Uint8Array) exchange.respond(status, typed(headers, BYTES), body);
  else if (body instanceof FileBody) return sendFileBody(exchange, status, headers, body);
  else if (body instanceof WebSocketUpgrade) acceptWebSocket(exchange, body, headers);
  else if (isAsyncIterable(body)) return stream(exchange, status, typed(headers, BYTES), body);
  else exchange.respond(status, typed(headers, JSON_TYPE), JSON.stringify(body));
  return undefined;
}

async function stream(
  exchange: Exchange,
  status: number,
  headers: HeaderList,
  body: AsyncIterable<string | Uint8Array>,
): Promise<void> {
  if (!exchange.begin(status, headers)) return;
  for await (const chunk of body) {
    if (!exchange.write(chunk)) await exchange.whenDrained();
    if (exchange.isFinished) return;
  }
  exchange.end();
}

function isAsyncIterable(value: unknown): value is AsyncIterable<string | Uint8Array> {
  return typeof value === "object" && value !== null && Symbol.asyncIterator in value;
}

function typed(headers: HeaderList, type: HeaderList): HeaderList {
  if (headers.length === 0) return type;
  return findHeader(headers, "content-type") === undefined ? [...type, ...headers] : headers;
}

function listOf(headers: ReplyHeaders): HeaderList {
  const list: string[] = [];
  for (const [name, values = []] of Object.entries(headers)) {
    for (const value of [values].flat()) appendHeader(list, name, String(value));
  }
  return list;
}
