// Recognises a request for a WebSocket, for handlers, mounts, upstreams and minions alike.
import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import type { ConnectionStream } from "./stream.ts";

/** An exchange whose connection another protocol can take over. */
export interface UpgradableExchange extends Exchange {
  /** Whether the client asked to switch protocols. */
  readonly wantsUpgrade: boolean;
  /** The caller writes the response, and then calls `upgraded`. */
  upgrade(): ConnectionStream;
}

export const UPGRADE_HEADERS: HeaderList = ["connection", "upgrade", "upgrade", "websocket"];

/** WebSocket is the only upgrade allowed. One to h2c, say, would carry requests past every routing rule. */
export function wantsWebSocket(exchange: Exchange): exchange is UpgradableExchange {
  return (
    (exchange as Partial<UpgradableExchange>).wantsUpgrade === true &&
    exchange.method === "GET" &&
    exchange.version === "1.1" &&
    !exchange.body &&
    exchange.header("upgrade")?.toLowerCase() === "websocket"
  );
}
