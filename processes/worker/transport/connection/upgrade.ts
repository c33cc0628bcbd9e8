// The request for a WebSocket, whether a handler, a mount, an upstream or a minion comes to answer it.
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

/** No other protocol is switched to: through h2c, say, requests would pass that no rule has seen. */
export function wantsWebSocket(exchange: Exchange): exchange is UpgradableExchange {
  return (
    (exchange as Partial<UpgradableExchange>).wantsUpgrade === true &&
    exchange.method === "GET" &&
    exchange.version === "1.1" &&
    !exchange.body &&
    exchange.header("upgrade")?.toLowerCase() === "websocket"
  );
}
