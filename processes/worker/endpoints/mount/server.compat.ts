// Gives requests to an http.Server as Node does, through `emit`, which is where tracers hook in. Relies on calling
// EventEmitter on an existing emitter to turn captureRejections on.
import { channel } from "node:diagnostics_channel";
import { captureRejectionSymbol, EventEmitter } from "node:events";
import type { IncomingMessage } from "node:http";
import type { Server } from "node:net";
import type { Exchange } from "../../core/exchange.ts";
import { wantsWebSocket } from "../../transport/connection/upgrade.ts";
import { delayClose } from "./listen-stub.compat.ts";
import { openRequest, openUpgrade } from "./listener.ts";

export type OnFailure = (error: unknown) => void;

const requestStart = channel("http.server.request.start");
const responseFinish = channel("http.server.response.finish");
const ON_FAILURE = Symbol("onFailure");

/** `emit` drops what listeners return, so an async listener's rejection has to be asked for. */
export function captureRejections(server: Server): void {
  Reflect.apply(EventEmitter, server, [{ captureRejections: true }]);
  Reflect.set(server, captureRejectionSymbol, (error: unknown, _event: string, request?: IncomingMessage): void => {
    const onFailure: OnFailure | undefined = request && Reflect.get(Object(request), ON_FAILURE);
    if (onFailure) onFailure(error);
    else void Promise.reject(error);
  });
}

export function emitRequest(server: Server, exchange: Exchange, prefix: string, onFailure: OnFailure): void {
  const link = (request: IncomingMessage): void => {
    Reflect.set(request, ON_FAILURE, onFailure);
    Reflect.set(request.socket, "server", server);
    delayClose(server, exchange);
  };
  if (wantsWebSocket(exchange) && server.listenerCount("upgrade") > 0) {
    const request = openUpgrade(exchange, prefix);
    link(request);
    server.emit("upgrade", request, request.socket, Buffer.alloc(0));
  } else if (server.listenerCount("request") > 0) {
    const { request, response } = openRequest(exchange, prefix);
    const { socket } = request;
    link(request);
    if (requestStart.hasSubscribers) requestStart.publish({ request, response, socket, server });
    if (responseFinish.hasSubscribers) {
      response.on("finish", () => responseFinish.publish({ request, response, socket, server }));
    }
    server.emit("request", request, response);
  } else {
    exchange.respond(404);
  }
}
