// Builds node:http's request and response objects without its server. That takes their constructors, assignSocket,
// detachSocket, chunkedEncoding and the members declared below, none of which Node documents.
//
// Express replaces the prototypes of both objects, so all that differs must be in the socket or in an own property.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { Exchange } from "../../core/exchange.ts";
import { encodePath } from "../../core/target.ts";
import { forwardedTarget } from "../proxy/forwarded-head.ts";
import type { ExchangeSocket } from "./socket.ts";

const http = process.getBuiltinModule("node:http");

// Members that the pinned runtime has and its typings leave out.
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

export function createRequest(
  exchange: Exchange,
  prefix: string,
  socket: ExchangeSocket,
  headers: string[],
): IncomingMessage {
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
  const body = exchange.body?.stream;
  if (!body) {
    complete();
    return request;
  }
  body.pause();
  body.on("data", (chunk) => request.push(chunk) || body.pause());
  body.on("end", complete);
  return request;
}

export function createResponse(request: IncomingMessage, socket: ExchangeSocket): ServerResponse {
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

/** The exchange frames the body, so Node must write it to the socket without chunks. */
function storeHeaderWithoutChunks(this: ServerResponse, statusLine: string, headers: unknown): void {
  http.ServerResponse.prototype._storeHeader.call(this, statusLine, headers);
  this.chunkedEncoding = false;
}
