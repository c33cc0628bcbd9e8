// Node has no public way to a socket's descriptor.
import type { Socket } from "node:net";
import { native } from "../../native/index.ts";

/** Destroys the socket, and returns a descriptor of its connection for another process to take over. */
export function descriptorFrom(socket: Socket): number {
  const fd = native.duplicate((socket as Socket & { _handle: { fd: number } })._handle.fd);
  socket.destroy();
  return fd;
}
