import { resolve } from "node:path";
import { OutboundError } from "../../../../api/outbound.ts";
import { insideJail } from "../../../../sandbox/enter.ts";
import { PeerList } from "../../../../sandbox/peer-list.ts";
import { reportPeer } from "../../../../sandbox/peer-reports.compat.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { Settings } from "../../../../settings/model.ts";
import { nameOf, type TcpPeer } from "./peer.ts";

/**
 * Where the configuration lets the application connect. The sandbox says only "permission denied", and without egress
 * it knows only ports. This also compares hosts, so that a URL from a user or a redirect cannot lead elsewhere.
 */
export class Permissions {
  readonly #peers: PeerList;
  readonly #sockets = new Set<string>();
  readonly #reachesAnyPeer: boolean;
  readonly #reachesAnySocket: boolean;

  constructor({ outbound, secrets, sandbox, isLearning }: Settings) {
    const isOpen =
      isLearning || sandbox.tracing || sandbox.rules.some(({ syscall, errno }) => syscall === "connect" && !errno);
    this.#reachesAnyPeer = isOpen || sandbox.promises.includes("inet");
    this.#reachesAnySocket = isOpen || sandbox.promises.includes("unix");
    this.#peers = new PeerList([...outbound.destinations, ...secrets.entries.flatMap(({ hosts }) => hosts)]);
    for (const socket of this.#peers.sockets) this.#sockets.add(insideJail(socket) ?? outsideRoot(socket));
  }

  requirePeer(peer: TcpPeer): void {
    if (this.#reachesAnyPeer || this.#peers.mayAllow(peer.host, peer.port)) return;
    reportPeer(peer);
    throw denial(peer);
  }

  /** Takes the path as seen from either side of a chroot, and returns the one to connect to. */
  requireSocket(written: string): string {
    const isAbstract = written.startsWith("@");
    const path = isAbstract ? `\0${written.slice(1)}` : (insideJail(resolve(written)) ?? resolve(written));
    if (this.#reachesAnySocket || this.#sockets.has(path)) return path;
    if (!isAbstract) reportPeer({ socket: resolve(written) });
    throw refusal(quoted(written), isAbstract ? "pledge unix" : `outbound unix:${resolve(written)}`);
  }
}

export function denial(peer: TcpPeer, cause?: unknown): OutboundError {
  return refusal(nameOf(peer), `outbound ${peer.host} ${peer.port}`, cause);
}

function refusal(destination: string, directive: string, cause?: unknown): OutboundError {
  const message = `the sandbox denied a connection to ${destination}; to allow it, add: ${directive}`;
  return new OutboundError("denied", message, cause === undefined ? {} : { cause });
}

function outsideRoot(socket: string): never {
  throw new Error(`outbound: ${quoted(socket)} lies outside the workers' root; move it there`);
}
