import type { Exchange } from "../../core/exchange.ts";

/** Browsers let any page open a WebSocket to any site with the user's cookies, so the server must check Origin. */
export function isFromAllowedOrigin(exchange: Exchange, others: readonly string[] = []): boolean {
  const origin = exchange.header("origin");
  if (origin === undefined || others.includes("*") || others.includes(origin)) return true;
  // A plain listener may stand behind something that ends TLS.
  const schemes = exchange.connection.tls ? ["https"] : ["http", "https"];
  return schemes.some((scheme) => URL.parse(`${scheme}://${exchange.header("host")}`)?.origin === origin);
}
