// Recognises a request to switch protocols, for handlers, mounts, upstreams and minions alike.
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

export function wantsWebSocket(exchange: Exchange): exchange is UpgradableExchange {
  return (
    (exchange as Partial<UpgradableExchange>).wantsUpgrade === true &&
    exchange.method === "GET" &&
    exchange.version === "1.1" &&
    !exchange.body &&
    exchange.header("upgrade")?.toLowerCase() === "websocket"
  );
}

/**
 * The protocol that a request may be tunnelled in: WebSocket, or the first that it offers and proxy_upgrade names.
 * Any other, h2c say, could carry requests past every routing rule.
 */
export function upgradeOf(exchange: Exchange): string | undefined {
  if ((exchange as Partial<UpgradableExchange>).wantsUpgrade !== true || exchange.version !== "1.1") return undefined;
  if (wantsWebSocket(exchange)) return "websocket";
  const allowed = exchange.domain?.proxy?.upgrades ?? [];
  const offered = (exchange.header("upgrade") ?? "").split(",").map((protocol) => protocol.trim());
  return offered.find((protocol) => {
    const [whole, name = ""] = /^([\w.+-]+)(?:\/[\w.+-]+)?$/.exec(protocol.toLowerCase()) ?? [];
    return whole !== undefined && (allowed.includes(whole) || allowed.includes(name));
  });
}
