import type { IncomingMessage } from "node:http";
import type * as Ws from "ws";
import type { WebSocketUpgrade } from "../../../../api/websocket.ts";
import { MAX_DURATION } from "../../../../settings/arguments.ts";
import type { Settings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import { libraries } from "../../runtime/application/libraries.ts";
import { wantsWebSocket } from "../../transport/connection/upgrade.ts";
import { DEFLATE_OPTIONS, usableOffer } from "./deflate.ts";
import { isFromAllowedOrigin } from "./origin.ts";
import { Socket } from "./socket.ts";

const VERSION = "13";
const KEY = /^[+/\dA-Za-z]{22}==$/;
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const NO_BYTES = Buffer.alloc(0);

/** The stand-in for a request that is passed to ws. */
interface Handshake extends Pick<IncomingMessage, "method" | "headers"> {
  /** For the 101, beside those that ws writes. */
  responseHeaders: HeaderList;
}

const servers = new WeakMap<Settings, Ws.WebSocketServer>();

/** Refusals are made here and not by ws, so that they are ordinary responses and reach the access log. */
export function acceptWebSocket(exchange: Exchange, { options }: WebSocketUpgrade, own: HeaderList): void {
  if (exchange.isFinished) return;
  const key = exchange.header("sec-websocket-key") ?? "";
  const offered =
    exchange
      .header("sec-websocket-protocol")
      ?.split(",")
      .map((name) => name.trim()) ?? [];
  if (!wantsWebSocket(exchange) || !KEY.test(key) || !offered.every((name) => TOKEN.test(name))) {
    return exchange.respond(400);
  }
  if (exchange.header("sec-websocket-version") !== VERSION) {
    return exchange.respond(400, ["sec-websocket-version", VERSION]);
  }
  if (!isFromAllowedOrigin(exchange, options.origins)) return exchange.respond(403);
  if (!exchange.connection.isOpen) return exchange.abort();

  const { settings } = exchange.service;
  const headers = exchange.headersFor(101, own);
  const handshake: Handshake = {
    method: "GET",
    headers: {
      upgrade: "websocket",
      "sec-websocket-key": key,
      "sec-websocket-version": VERSION,
      "sec-websocket-protocol": options.protocols?.find((name) => offered.includes(name)),
      "sec-websocket-extensions": settings.websocket.compress
        ? usableOffer(exchange.header("sec-websocket-extensions"))
        : undefined,
    },
    responseHeaders: [...exchange.standardHeaders.pairsFor(headers).flat(), ...headers],
  };
  const server = servers.getOrInsertComputed(settings, createServer);
  const transport = exchange.upgrade();
  // ws writes the head as a string, and HTTP's is Latin-1.
  transport.setDefaultEncoding("latin1");
  server.handleUpgrade(handshake as Handshake & IncomingMessage, transport, NO_BYTES, (ws) => {
    new Socket(ws, transport, settings, exchange.path).start(options);
  });
  exchange.upgraded(101);
}

function createServer(settings: Settings): Ws.WebSocketServer {
  const { WebSocketServer } = loadWithoutAddons();
  const options = {
    noServer: true,
    clientTracking: false,
    autoPong: false,
    perMessageDeflate: settings.websocket.compress && DEFLATE_OPTIONS,
    maxPayload: settings.websocket.maxFrame,
    // No limits on the number of parts: joinPendingParts bounds their memory.
    maxFragments: 0,
    maxBufferedChunks: 0,
    // The connection's deadline limits a close instead, because it waits for a client that is still reading.
    closeTimeout: MAX_DURATION,
  };
  return new WebSocketServer(options).on("headers", (lines, request) => {
    const { responseHeaders: headers } = request as Handshake & IncomingMessage;
    for (let index = 0; index < headers.length; index += 2) lines.push(`${headers[index]}: ${headers[index + 1]}`);
  });
}

/** Left to itself, ws searches for an optional native addon, in directories that a worker may not read. */
function loadWithoutAddons(): typeof Ws {
  const wasSet = "WS_NO_BUFFER_UTIL" in process.env;
  process.env.WS_NO_BUFFER_UTIL ||= "1";
  try {
    return libraries.load<typeof Ws>("ws");
  } finally {
    if (!wasSet) delete process.env.WS_NO_BUFFER_UTIL;
  }
}
