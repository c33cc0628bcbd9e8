import { quoted } from "./errors.ts";
import type { Destination } from "./model.ts";

export interface UpstreamAddress {
  peer: Destination;
  isSecure: boolean;
  /** HTTP/2 without TLS. Its origin is that of http. */
  isH2c?: boolean;
  /** Without a path, as in "https://example.com:8443". A Unix socket's is "http://localhost". */
  origin: string;
  /** What replaces the prefix. Unset: the path is passed whole. */
  path?: string;
}

const TCP_URL = /^((?:https?|h2c):\/\/[^/\\?#]+)(\/[^\\?#]*)?$/i;
const UNIX_URL = /^unix:(\/[^/:][^:]*)(?::(\/[^\\?#]*))?$/;
const H2C = /^h2c:/i;
const FORMS = "http://HOST[:PORT][/PATH/], the same with https or h2c, or unix:/SOCKET[:/PATH/]";

/** Throws an error that says what is wrong with it. */
export function parseUpstreamUrl(text: string): UpstreamAddress {
  const [, socket, socketsPath] = UNIX_URL.exec(text) ?? [];
  const [, origin = "", path = socketsPath] = TCP_URL.exec(text) ?? [];
  const url = URL.parse((socket ? "http://localhost" : origin.replace(H2C, "http:")) + (path ?? ""));
  if (origin.includes("@")) throw new Error("an upstream's URL cannot hold a user name or a password");
  if (!url || url.port === "0") throw new Error(`${quoted(text)} is not an upstream; write ${FORMS}`);
  if (path?.endsWith("/") === false) {
    throw new Error(`the path in ${quoted(text)} replaces the prefix, so it must end with "/"`);
  }
  const peer = socket ? { socket } : destinationOf(url);
  const address = { peer, isSecure: url.protocol === "https:", origin: url.origin, path: path && url.pathname };
  return H2C.test(origin) ? { ...address, isH2c: true } : address;
}

/** Reads app:NAME[/PATH/]. Throws an error that says what is wrong with it. */
export function parseAppUrl(text: string): { name: string; path?: string } {
  const [, name, path] = /^app:([^/]+)(\/(?:[^\\?#]*\/)?)?$/.exec(text) ?? [];
  if (!name) throw new Error(`${quoted(text)} is not an app; write app:NAME, or app:NAME/PATH/ to replace the prefix`);
  return path === undefined ? { name } : { name, path: parseUpstreamUrl(`http://localhost${path}`).path };
}

/** Where a request for an http or https URL connects to. */
export function destinationOf({ hostname, port, protocol }: URL): Destination {
  return { host: hostname.replace(/^\[|\]$/g, ""), port: Number(port || (protocol === "https:" ? 443 : 80)) };
}
