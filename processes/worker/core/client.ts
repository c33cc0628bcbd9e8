// What a routed request says of its client, the same for handlers, mounts and upstreams.
import type { X509Certificate } from "node:crypto";
import type { Exchange } from "./exchange.ts";
import { hostOf } from "./target.ts";

/** The host that routing went by, with the client's port. An absolute target overrules the header. */
export function authorityOf(exchange: Exchange): string {
  const { host } = exchange;
  const header = exchange.header("host");
  if (header !== undefined && hostOf(header) === host) return header;
  return host.includes(":") ? `[${host}]` : host || "localhost";
}

export function schemeOf(exchange: Exchange): "http" | "https" {
  const { remote, tls } = exchange.connection;
  // The two addresses differ only if a trusted proxy has named its client.
  const claimed = exchange.address === remote?.address ? undefined : exchange.header("x-forwarded-proto");
  if (claimed === "http" || claimed === "https") return claimed;
  return tls ? "https" : "http";
}

/** Only in a domain with `client_verify`. In any other, it would be one that another domain's CA vouched for. */
export function clientCertificateOf({ domain, connection }: Exchange): X509Certificate | undefined {
  return domain?.clientVerify && connection.clientCertificate;
}
