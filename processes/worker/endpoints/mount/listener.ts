// Gives an exchange to code that was written for node:http, with Node's own request and response objects.
// Express replaces their prototypes, so whatever differs here lies in the socket or in an own property.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { Exchange } from "../../core/exchange.ts";
import { encodePath } from "../../core/target.ts";
import type { UpgradableExchange } from "../../transport/connection/upgrade.ts";
import { UPGRADE_HEADERS } from "../../transport/connection/upgrade.ts";
import { forwardedHeaders, forwardedTarget } from "../proxy/forwarded-head.ts";
import { ExchangeSocket } from "./socket.ts";
import { UpgradeSocket } from "./upgrade-socket.ts";

const http = process.getBuiltinModule("node:http");

// What the pinned runtime has, and its typings leave out.
declare module "node:http" {
  interface IncomingMessage {
    _addHeaderLines(headers: string[], count: number): void;
  }
  interface ServerResponse {
    _storeHeader(statusLine: string, headers: unknown): void;
    /** Emits "drain" if a writer is waiting for it. */
    _flush(): void;
  }
}

export type RequestListener = (request: IncomingMessage, response: ServerResponse) => unknown;
export type UpgradeListener = (request: IncomingMessage, socket: UpgradeSocket, head: Buffer) => unknown;

export function serveListener(exchange: Exchange, prefix: string, listener: RequestListener): unknown {
  const socket = new ExchangeSocket(exchange);
  const request = createRequest(exchange, prefix, socket, forwardedHeaders(exchange, prefix));
  const response = createResponse(request, socket);

  // The rest is what Node's own server does for a connection.
  socket.on("timeout", () => {
    const heard = [!request.complete && request.emit("timeout", socket), response.emit("timeout", socket)];
    if (!heard.includes(true)) socket.destroy();
  });
  response.on("close", () => {
    if (response.writableFinished && exchange.body?.isComplete !== false) request.resume();
    else request.destroy(Object.assign(new Error("aborted"), { code: "ECONNRESET" }));
  });
  const closeIfCutShort = (): void => {
    if (!response.writableEnded || exchange.signal.aborted) socket.destroy();
  };
  // A response without a body finishes the exchange from inside end().
  exchange.onFinish(() => process.nextTick(closeIfCutShort));
  return listener(request, response);
}

export function serveUpgrade(exchange: UpgradableExchange, prefix: string, listener: UpgradeListener): unknown {
  const socket = new UpgradeSocket(exchange);
  const request = createRequest(exchange, prefix, socket, [...forwardedHeaders(exchange, prefix), ...UPGRADE_HEADERS]);
  return listener(Object.assign(request, { upgrade: true }), socket, Buffer.alloc(0));
}

function createRequest(exchange: Exchange, prefix: string, socket: ExchangeSocket, headers: string[]): IncomingMessage {
  const request = Object.assign(new http.IncomingMessage(socket as unknown as Socket), {
    method: exchange.method,
    url: forwardedTarget(exchange, prefix),
    // As Express sets them for an application that is mounted in another.
    baseUrl: encodePath(prefix.slice(0, -1)),
    originalUrl: forwardedTarget(exchange),
    // Libraries take version 2 to mean the objects of node:http2.
    httpVersion: "1.1",
    httpVersionMajor: 1,
    httpVersionMinor: 1,
  });
  request._addHeaderLines(headers, headers.length);

  const complete = (): void => {
    request.complete = true;
    request.push(null);
  };
  const { body } = exchange;
  if (!body) {
    complete();
    return request;
  }
  body.pause();
  body.on("data", (chunk) => request.push(chunk) || body.pause());
  body.on("end", complete);
  return request;
}

function createResponse(request: IncomingMessage, socket: ExchangeSocket): ServerResponse {
  const response = new http.ServerResponse(request);
  response.sendDate = false;
  response._storeHeader = storeHeaderWithoutChunks;
  response.assignSocket(request.socket);
  socket.on("drain", () => response.writableEnded || response._flush());
  response.on("finish", () => {
    response.detachSocket(request.socket);
    socket.complete();
    // Without a socket, this only emits "close".
    process.nextTick(() => response.destroy());
  });
  return response;
}

/** Framing is the exchange's business, so the socket is to get the bare body. */
function storeHeaderWithoutChunks(this: ServerResponse, statusLine: string, headers: unknown): void {
  http.ServerResponse.prototype._storeHeader.call(this, statusLine, headers);
  this.chunkedEncoding = false;
}
