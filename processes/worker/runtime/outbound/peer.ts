import { isIPv6 } from "node:net";
import type { ConnectionOptions, SecureVersion } from "node:tls";
import type { OutboundTls } from "../../../../api/outbound.ts";
import { messageOf } from "../../../../base/errors.ts";

const DEFAULT_PORTS: Record<string, number> = {
  "http:": 80,
  "https:": 443,
  "ftp:": 21,
  "ftps:": 990,
  "smtp:": 25,
  "smtps:": 465,
};

export interface TcpPeer {
  host: string;
  port: number;
}

/** Errors do not quote the URL, which may hold a password. */
export function parseUrl(text: string | URL, schemes: readonly string[]): URL {
  const url = URL.parse(text);
  if (url?.hostname && schemes.includes(url.protocol.slice(0, -1))) return url;
  throw new TypeError(`the URL must be absolute and well formed, and its scheme one of ${schemes.join(", ")}`);
}

export function peerOf({ hostname, port, protocol }: URL): TcpPeer {
  const host = hostname.toLowerCase().replace(/^\[|\]$/g, "");
  return { host, port: Number(port || DEFAULT_PORTS[protocol]) };
}

export function nameOf({ host, port }: TcpPeer): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

export function credentialsOf({ username, password }: URL): { user: string; password: string } | undefined {
  if (username === "" && password === "") return undefined;
  return { user: decoded(username, "user name"), password: decoded(password, "password") };
}

/** FTP and SMTP end a command at a line break, so no part of a URL may hold one. */
export function decoded(part: string, name: string): string {
  let text: string;
  try {
    text = decodeURIComponent(part);
  } catch {
    throw new TypeError(`the URL's ${name} is not percent-encoded UTF-8; write a "%" as "%25"`);
  }
  if (/\p{Cc}/u.test(text)) throw new TypeError(`the URL's ${name} holds a control character`);
  return text;
}

/** Throws a TypeError if the certificates or the key cannot be used. */
export function tlsOptionsOf(
  { ca, cert, key, passphrase, verify }: OutboundTls = {},
  minVersion?: SecureVersion,
): ConnectionOptions {
  if (!cert !== !key) throw new TypeError("tls needs both cert and key, or neither");
  // Node would take anything else for an empty list, or if it is empty itself, trust the public roots.
  if (ca !== undefined && !String(ca).includes("CERTIFICATE-----")) {
    throw new TypeError("tls.ca holds no certificate; give the PEM itself, not the name of its file");
  }
  try {
    const secureContext = process
      .getBuiltinModule("node:tls")
      .createSecureContext({ ca, cert, key, passphrase, minVersion });
    return { secureContext, rejectUnauthorized: verify !== false };
  } catch (error) {
    throw new TypeError(`tls.cert and tls.key cannot be used: ${messageOf(error)}`, { cause: error });
  }
}
