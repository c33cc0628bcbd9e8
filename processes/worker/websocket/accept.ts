import type { WebSocketUpgrade } from "../../../api/websocket.ts";
import type { Exchange } from "../http/exchange.ts";

export function acceptWebSocket(exchange: Exchange, _upgrade: WebSocketUpgrade): void {
  exchange.respond(501);
}
