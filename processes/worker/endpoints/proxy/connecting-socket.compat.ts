import { Socket } from "node:net";

/**
 * Wraps a connected descriptor, or a failure, as net.connect would have: the outcome comes on the next turn. Relies on
 * TLS waiting while `connecting` is set. Node's HTTP client refuses a socket whose peer has already sent something.
 */
export function connectingSocket(outcome: number | Error): Socket {
  const socket = Object.assign(new Socket(outcome instanceof Error ? {} : { fd: outcome }), { connecting: true });
  setImmediate(() => {
    if (outcome instanceof Error) socket.destroy(outcome);
    if (!socket.destroyed) Object.assign(socket, { connecting: false }).emit("connect");
  });
  return socket;
}
