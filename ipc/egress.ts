// What native/preload asks on its socket to egress. The parent answers there whenever no egress process does.
//
//   C  a struct sockaddr, with the socket to connect. The result is that of connect(2). A socket that comes with the
//      reply takes the place of the caller's, and ENOSYS has the caller make the call itself.
//   N  "FAMILY PORT NAME", where either number may be 0. The reply has addresses, separated by spaces, or fails with
//      ENOENT or EAGAIN.
//   P  the same, or a socket's path, after the caller has given up a connection. It is logged unless the peer is
//      listed, and has no reply.
import { isIP } from "node:net";
import { resolve } from "node:path";
import * as v from "valibot";
import { hostNameOf } from "../sandbox/peer-list.ts";
import type { Destination } from "../settings/model.ts";
import { parseSocketAddress } from "./broker.ts";
import { secretMessages } from "./secrets.ts";
import { count, fromParent, nothing } from "./shapes.ts";

/** What an egress process is told, apart from its secrets. */
export interface EgressConfig {
  peers: Destination[];
  /** Unlisted peers are reported, and then allowed. */
  isLearning: boolean;
  /** Its clients have `pledge unix`. */
  hasRealUnixSockets: boolean;
  /** Its clients' chroot, which is its own working directory. */
  root?: string;
  /** Where its clients could leave a link. */
  writable: string[];
}

/** A host without a port is a name that was looked up. */
export type RefusedPeer = Destination | { host: string };

const text = v.pipe(v.string(), v.maxLength(8192));
const refusedPeer = v.union([
  v.object({ host: text, port: count }),
  v.object({ host: text }),
  v.object({ socket: text }),
]);

export const egressMessages = {
  // The parent to egress.
  egressConfig: { body: fromParent<{ config: EgressConfig; isRestart: boolean }>(), answer: nothing },
  /** With the socket on which one client asks. */
  egressLink: { body: fromParent<{ link: number }>(), descriptors: 1 },
  egressUnlink: { body: fromParent<{ link: number }>() },
  ...secretMessages,

  // Egress to the parent.
  peerRefused: { body: v.object({ link: count, peer: refusedPeer }) },
};

export interface NameRequest {
  name: string;
  family: 0 | 4 | 6;
  port?: number;
}

export function parseNameRequest(payload: Buffer): NameRequest | undefined {
  const [, family, digits, text = ""] = /^([046]) (\d{1,5}) (.{1,254})$/.exec(payload.toString("latin1")) ?? [];
  const name = isIP(text) && !text.includes("%") ? text : hostNameOf(text);
  const port = Number(digits);
  if (name === undefined || port > 65_535) return undefined;
  return { name, family: Number(family) as NameRequest["family"], port: port || undefined };
}

export function parseReport(payload: Buffer): Destination | undefined {
  if (payload.toString("latin1", 0, 1) === "/") return { socket: resolve(payload.toString()) };
  const request = parseNameRequest(payload);
  return request?.port ? { host: request.name, port: request.port } : undefined;
}

export function peerOf({ name, port }: NameRequest): RefusedPeer {
  return port === undefined ? { host: name } : { host: name, port };
}

/** In the form that `outbound` lines have. */
export function parseConnectRequest(payload: Buffer): Destination | undefined {
  const peer = parseSocketAddress(payload);
  if (peer && "host" in peer) return peer.port === 0 ? undefined : { ...peer, host: unmapped(peer.host) };
  return peer?.socket.startsWith("/") ? { socket: resolve(peer.socket) } : peer;
}

export function unmapped(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/i, "");
}

/** These resolve without being listed, and without a query. */
export function isLocalhost(name: string): boolean {
  return name === "localhost" || name.endsWith(".localhost");
}

export function loopbackOf(family: NameRequest["family"]): string {
  return family === 6 ? "::1" : "127.0.0.1";
}
