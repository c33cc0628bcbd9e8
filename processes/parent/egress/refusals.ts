// What the parent answers on a child's socket to egress while no egress process does. It connects nothing.
import { constants } from "node:os";
import { join } from "node:path";
import { Broker } from "../../../ipc/broker.ts";
import {
  type EgressConfig,
  isLocalhost,
  loopbackOf,
  parseConnectRequest,
  parseNameRequest,
  parseReport,
  peerOf,
} from "../../../ipc/egress.ts";
import { DNS_PORT } from "../../../settings/model.ts";
import type { Denials } from "../denials/denials.ts";

const { EACCES, EAGAIN, ECONNREFUSED, EINVAL, ENOENT, ENOSYS } = constants.errno;

/** Takes over `fd`. With `denials`, no peer is listed. Without, egress is down, and a request may succeed later. */
export function refuseRequests(
  fd: number,
  { hasRealUnixSockets, root = "/" }: EgressConfig,
  denials?: Denials,
): Broker {
  return new Broker(fd, {
    C(payload) {
      const peer = parseConnectRequest(payload);
      if (!peer) return { result: -EINVAL };
      if ("socket" in peer) {
        if (hasRealUnixSockets) return { result: -ENOSYS };
        denials?.peer(peer.socket.startsWith("/") ? { socket: join(root, peer.socket) } : peer);
      } else if (peer.port === DNS_PORT) {
        // Allowing the name server itself would let every name out.
        denials?.call({ syscall: "connect", purpose: "needed for a DNS query", remedy: "outbound HOST PORT" });
      } else {
        denials?.peer(peer);
      }
      return { result: denials ? -EACCES : -ECONNREFUSED };
    },
    N(payload) {
      const request = parseNameRequest(payload);
      if (request && isLocalhost(request.name)) return { result: 0, text: loopbackOf(request.family) };
      if (request) denials?.peer(peerOf(request));
      return { result: denials ? -ENOENT : -EAGAIN };
    },
    P(payload) {
      const peer = parseReport(payload);
      if (peer) denials?.peer(peer);
      return undefined;
    },
  });
}
