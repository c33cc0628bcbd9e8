// Presents an exchange to code that was written for node:http, as Node's own request and response objects.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Exchange } from "../../core/exchange.ts";
import type { UpgradableExchange } from "../../transport/connection/upgrade.ts";
import { UPGRADE_HEADERS } from "../../transport/connection/upgrade.ts";
import { forwardedHeaders } from "../proxy/forwarded-head.ts";
import { createRequest, createResponse } from "./messages.compat.ts";
import { ExchangeSocket } from "./socket.ts";
import { UpgradeSocket } from "./upgrade-socket.ts";

export interface NodeMessages {
  request: IncomingMessage;
  response: ServerResponse;
}

export function openRequest(exchange: Exchange, prefix: string): NodeMessages {
  const socket = new ExchangeSocket(exchange);
  const request = createRequest(exchange, prefix, socket, forwardedHeaders(exchange, prefix));
  const response = createResponse(request, socket);
  socket.response = response;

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
  return { request, response };
}

export function openUpgrade(exchange: UpgradableExchange, prefix: string): IncomingMessage {
  const socket = new UpgradeSocket(exchange);
  const request = createRequest(exchange, prefix, socket, [...forwardedHeaders(exchange, prefix), ...UPGRADE_HEADERS]);
  return Object.assign(request, { upgrade: true });
}
