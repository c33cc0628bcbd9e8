// Node looks a name up without its port, so egress could not say which line would allow a connection. This tells it.
import { fstatSync, writeSync } from "node:fs";
import { Socket } from "node:net";
import { EGRESS_DESCRIPTOR } from "../native/preload/descriptors.ts";
import type { Destination } from "../settings/model.ts";

/** At once, before the program can open a file of its own under that number. */
const hasEgress = isSocket(EGRESS_DESCRIPTOR);

function isSocket(fd: number): boolean {
  try {
    return fstatSync(fd).isSocket();
  } catch {
    return false;
  }
}

/** Has the peer logged and counted, unless it is listed. ipc/egress.ts describes the request. */
export function reportPeer(peer: Destination): void {
  try {
    if (hasEgress) writeSync(EGRESS_DESCRIPTOR, "socket" in peer ? `P${peer.socket}` : `P0 ${peer.port} ${peer.host}`);
  } catch {
    // The program has closed the descriptor.
  }
}

export function reportPortsOfFailedLookups(): void {
  if (!hasEgress) return;
  const { connect } = Socket.prototype;
  Socket.prototype.connect = function (this: Socket, ...args: unknown[]): Socket {
    // net.connect passes its arguments on as one array.
    const [first] = args.flat();
    const port = Number(typeof first === "object" ? (first as { port?: unknown } | null)?.port : first);
    if (port) this.once("lookup", (error, _address, _family, host) => error && reportPeer({ host, port }));
    return Reflect.apply(connect, this, args);
  };
}
