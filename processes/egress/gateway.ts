// Decides on each request of a client, and carries out those that its lines allow.
import { isIP } from "node:net";
import { constants } from "node:os";
import { join } from "node:path";
import type { BrokerHandler, BrokerReply } from "../../ipc/broker.ts";
import {
  type EgressConfig,
  isLocalhost,
  type NameRequest,
  parseConnectRequest,
  parseNameRequest,
  parseReport,
  peerOf,
  type RefusedPeer,
} from "../../ipc/egress.ts";
import { native } from "../../native/index.ts";
import { PeerList } from "../../sandbox/peer-list.ts";
import { DNS_PORT } from "../../settings/model.ts";
import { NameServer } from "./dns/server.ts";
import type { Names } from "./names.ts";
import { connectToPath } from "./unix-sockets.ts";

const { EACCES, EAGAIN, EINVAL, ENOENT, ENOSYS } = constants.errno;
/** As many as a reply has room for. */
const MAX_ADDRESSES_IN_REPLY = 40;

type Report = (peer: RefusedPeer) => void;

/** A connection that the list allows. */
export interface AllowedConnection {
  address: string;
  port: number;
  /** The names that have led to the address, the most recent first. */
  names: string[];
}

/** To answer a connection in the peer's place, it returns a function that takes over this process's end. */
export type Interceptor = (connection: AllowedConnection) => ((fd: number) => void) | undefined;

export class Gateway {
  readonly #config: EgressConfig;
  readonly #peers: PeerList;
  readonly #names: Names;
  readonly #nameServer: NameServer;
  readonly #intercept?: Interceptor;

  constructor(config: EgressConfig, names: Names, intercept?: Interceptor) {
    this.#config = config;
    this.#peers = new PeerList(config.peers);
    this.#names = names;
    this.#nameServer = new NameServer(names);
    this.#intercept = intercept;
  }

  /** For one client, whose refusals go to `report`. ipc/egress.ts describes the requests. */
  handlers(report: Report): Record<string, BrokerHandler> {
    return {
      C: (payload, socket) => {
        const peer = parseConnectRequest(payload);
        if (!peer || socket === undefined) return { result: -EINVAL };
        return "socket" in peer
          ? { result: this.#connectToPath(socket, peer.socket, report) }
          : this.#connectToHost(socket, peer.host, peer.port, report);
      },
      N: (payload) => this.#lookUp(parseNameRequest(payload), report),
      P: (payload) => {
        const peer = parseReport(payload);
        if (!peer) return undefined;
        const isListed =
          "socket" in peer ? this.#peers.sockets.has(peer.socket) : this.#peers.mayAllow(peer.host, peer.port);
        if (!isListed) report(peer);
        return undefined;
      },
    };
  }

  /** Clients may still hold the addresses that an earlier process gave them. */
  async lookUpListedNames(): Promise<void> {
    for (const name of this.#peers.names) await this.#names.lookUp(name, 0, true).catch(() => {});
  }

  /** Reports an unlisted peer, and says whether it is allowed all the same. */
  #excuses(peer: RefusedPeer, report: Report): boolean {
    report(peer);
    return this.#config.isLearning;
  }

  async #lookUp(request: NameRequest | undefined, report: Report): Promise<BrokerReply> {
    if (!request || isIP(request.name)) return { result: -ENOENT };
    const { name, family } = request;
    const listing = this.#peers.listing(name);
    if (!listing && !isLocalhost(name) && !this.#excuses(peerOf(request), report)) return { result: -ENOENT };
    try {
      // With a search domain behind it, a name of the client's choosing would go to other name servers.
      const addresses = await this.#names.lookUp(name, family, listing !== "wildcard");
      return { result: addresses.length > 0 ? 0 : -ENOENT, text: addresses.slice(0, MAX_ADDRESSES_IN_REPLY).join(" ") };
    } catch {
      return { result: -EAGAIN };
    }
  }

  async #connectToHost(socket: number, address: string, port: number, report: Report): Promise<BrokerReply> {
    const names = await this.#namesOf(address);
    if (!this.#peers.allows(address, port, names)) {
      if (port === DNS_PORT) return this.#serveNames(report);
      if (!this.#excuses({ host: names[0] ?? address, port }, report)) return { result: -EACCES };
    }
    const serve = this.#intercept?.({ address, port, names });
    return serve ? answerHere(serve) : { result: native.connectSocket(socket, address, port) };
  }

  async #namesOf(address: string): Promise<string[]> {
    await this.#names.renew(address, (name) => {
      const listing = this.#peers.listing(name);
      return listing && this.#names.lookUp(name, 0, listing === "exact");
    });
    const local = this.#peers.names.filter((name) => this.#names.isLocallyAt(name, address));
    return [...new Set([...this.#names.of(address), ...local])];
  }

  /** Whichever name server the client meant, this process answers. */
  #serveNames(report: Report): BrokerReply {
    const permits = (name: string, host: string): boolean =>
      [name, host].some((each) => this.#peers.listing(each)) || this.#excuses({ host }, report);
    return answerHere((fd) => this.#nameServer.serve(fd, permits));
  }

  #connectToPath(socket: number, asked: string, report: Report): number {
    const { root, hasRealUnixSockets } = this.#config;
    if (hasRealUnixSockets) return -ENOSYS;
    const isAbstract = !asked.startsWith("/");
    const outside = root === undefined || isAbstract ? asked : join(root, asked);
    const listed = [outside, asked].find((path) => this.#peers.sockets.has(path));
    if (listed === undefined && !this.#excuses({ socket: outside }, report)) return -EACCES;
    return isAbstract ? -ENOSYS : connectToPath(socket, listed ?? outside, this.#config);
  }
}

function answerHere(serve: (fd: number) => void): BrokerReply {
  const [ours, theirs] = native.socketPair();
  serve(ours);
  return { result: 0, socket: theirs };
}
