// The format of a request on a link, where the front is the HTTP/2 client and the minion the server. The stream has the
// request's method and body, and its route's key as the path. The client's own head is the value of one field, so that
// it arrives exactly as sent and cannot forge a field of the front's.
import type { SocketAddress } from "../../../../native/index.ts";
import type { TlsState } from "../../core/client-connection.ts";

export const CLIENT_FIELD = "redoubt-client";
export const HEAD_FIELD = "redoubt-head";

/** Describes the client's connection. It is the same for all of its requests. */
export interface ClientFacts {
  remote?: SocketAddress;
  local?: SocketAddress;
  tls?: TlsState;
  /** As DER, in base64. */
  certificate?: string;
}

/** What the front asks for: a response, a WebSocket if the application accepts one, or only the guards' verdict. */
export type ForwardMode = "answer" | "upgrade" | "verdict";

export type PackedHead = [
  mode: ForwardMode,
  server: string,
  target: string,
  version: string,
  rawHeaders: string[],
  keepsPath?: boolean,
];

/** An interim status: the upgrade was accepted, or the request passed the guards. No application can send it. */
export const GRANTED = 102;

/** The status of a verdict that lets the request on with its path as sent. With any other, it is normalised. */
export const PATH_KEPT = 200;

/** The payload of a PING with which a minion worker asks for no more requests. A GOAWAY would refuse some. */
export const RETIRING = "retiring";

/** How long a peer may be silent, though still present, before its links are closed. */
export const MAX_SILENCE = 60_000;

/** For the two fields together, which leaves room for the others in a head of 64 KiB. */
export const MAX_HEAD: number = 60 * 1024;

/** Encodes as JSON that is valid in a field's value: Latin-1, with no control characters. */
export function packed(value: ClientFacts | PackedHead): string {
  const escaped = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[^\x20-\x7e\x80-\xff]/g, escaped);
}
