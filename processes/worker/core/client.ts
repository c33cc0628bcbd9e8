// The client's authority, scheme and certificate, worked out alike for handlers, mounts and upstreams.
import type { X509Certificate } from "node:crypto";
import type { Exchange } from "./exchange.ts";
import { hostOf } from "./target.ts";

/** The host that was routed on, with the port that the client sent. An absolute target overrules the header. */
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

/**
 * Undefined unless the domain has `client_verify`: a certificate could only have been verified by another domain's CA.
 */
export function clientCertificateOf({ domain, connection }: Exchange): X509Certificate | undefined {
  return domain?.clientVerify && connection.clientCertificate;
}
