// The ports of one instance of an app. None is a real one: native/preload asks here whenever the app listens, or
// connects to this host, and each is a queue of connections.
import { closeSync } from "node:fs";
import { constants } from "node:os";
import { Broker, type BrokerReply, parseSocketAddress } from "../../../ipc/broker.ts";
import { ConnectionQueue } from "../../../ipc/connection-queue.ts";
import { native } from "../../../native/index.ts";
import type { Destination } from "../../../settings/model.ts";

const { EADDRINUSE, EAFNOSUPPORT, EAGAIN, EMFILE, ENOENT, ENOSYS } = constants.errno;
/** Each port, and each connection that waits, costs the parent a descriptor. */
const MAX_PORTS = 64;
const BACKLOG = 64;
const FIRST_EPHEMERAL_PORT = 49_152;

export interface Port {
  address: Destination;
  /** The app speaks TLS on it. */
  isSecure: boolean;
  queue: ConnectionQueue;
}

export class Ports {
  /** In the order in which they were opened. */
  readonly #open = new Set<Port>();
  /** The numbers, as asked for, that a TLS server is about to listen on. */
  readonly #secure = new Set<number>();
  readonly #broker: Broker;
  readonly #hasRealUnixSockets: boolean;
  readonly #onChange: () => void;

  /** Takes over `fd`. */
  constructor(fd: number, hasRealUnixSockets: boolean, onChange: () => void) {
    this.#hasRealUnixSockets = hasRealUnixSockets;
    this.#onChange = onChange;
    this.#broker = new Broker(fd, {
      L: (payload) => this.#listen(parseSocketAddress(payload)),
      C: (payload) => this.#connect(parseSocketAddress(payload)),
      T: (payload) => void this.#secure.add(Number(payload) & 0xffff),
    });
  }

  get tcp(): Port[] {
    return [...this.#open].filter(({ address }) => "port" in address);
  }

  close(): void {
    this.#broker.close();
    for (const { queue } of this.#open) queue.close();
    this.#open.clear();
  }

  #listen(asked: Destination | undefined): BrokerReply {
    if (!asked) return { result: -EAFNOSUPPORT };
    if ("socket" in asked && this.#hasRealUnixSockets) return { result: -ENOSYS };
    const isSecure = "port" in asked && this.#secure.delete(asked.port);
    const address = "port" in asked ? { ...asked, port: asked.port || this.#freePort() } : asked;
    if (this.#listenersOn(address).some((port) => familyOf(port.address) === familyOf(address))) {
      return { result: -EADDRINUSE };
    }
    if (this.#open.size >= MAX_PORTS) return { result: -EMFILE };

    const [ours, theirs] = native.socketPair();
    try {
      const port: Port = { address, isSecure, queue: new ConnectionQueue(ours, BACKLOG, () => this.#forget(port)) };
      this.#open.add(port);
    } catch (error) {
      closeSync(theirs);
      throw error;
    }
    this.#onChange();
    return { result: numberOf(address) ?? 0, socket: theirs };
  }

  #connect(address: Destination | undefined): BrokerReply {
    const [port] = address ? this.#listenersOn(address) : [];
    if (!port) return { result: -ENOENT };
    const socket = port.queue.connect();
    return { result: socket === undefined ? -EAGAIN : 0, socket };
  }

  /** A port that the app has only just closed may not have been heard of yet. */
  #listenersOn(address: Destination): Port[] {
    const nameOf = (each: Destination): unknown => ("port" in each ? each.port : each.socket);
    for (const port of this.#open) if (!port.queue.isOpen) this.#forget(port);
    return [...this.#open].filter((port) => nameOf(port.address) === nameOf(address));
  }

  #freePort(): number {
    let port = FIRST_EPHEMERAL_PORT;
    while (this.#listenersOn({ host: "", port }).length > 0) port++;
    return port;
  }

  #forget(port: Port): void {
    port.queue.close();
    this.#open.delete(port);
    this.#onChange();
  }
}

export function numberOf(address: Destination): number | undefined {
  return "port" in address ? address.port : undefined;
}

function familyOf(address: Destination): string {
  return "socket" in address ? "unix" : address.host.includes(":") ? "IPv6" : "IPv4";
}
