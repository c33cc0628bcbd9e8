// How a request crosses a link, on which the front is HTTP/2's client and the minion its server.
//
// The stream has the request's method and body, and the key of its route for a path. The client's own head travels as
// the value of one field, so that it arrives exactly as it was sent, and nothing in it can pass for the front's word.
import type { SocketAddress } from "../../../../native/index.ts";
import type { TlsState } from "../../core/client-connection.ts";

export const CLIENT_FIELD = "redoubt-client";
export const HEAD_FIELD = "redoubt-head";

/** What holds for all of a connection's requests. */
export interface ClientFacts {
  remote?: SocketAddress;
  local?: SocketAddress;
  tls?: TlsState;
  /** As DER, in base64. */
  certificate?: string;
}

/** An answer, a WebSocket if the application will have one, or only the judgement of the route's guards. */
export type ForwardMode = "answer" | "upgrade" | "verdict";

export type PackedHead = [mode: ForwardMode, server: string, target: string, version: string, rawHeaders: string[]];

/** Ahead of a response: the upgrade is made, or the guards let the request on. No application can send it. */
export const GRANTED = 102;

/** The payload of a PING with which a minion worker asks for no more requests. A GOAWAY would refuse some. */
export const RETIRING = "retiring";

/** A peer that is only busy has this long before its links are given up. */
export const MAX_SILENCE = 60_000;

/** For the two fields together, which leaves room for the others in a head of 64 KiB. */
export const MAX_HEAD: number = 60 * 1024;

/** As JSON that a field's value can hold: a byte to a character, and no control character. */
export function packed(value: ClientFacts | PackedHead): string {
  const escaped = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[^\x20-\x7e\x80-\xff]/g, escaped);
}
