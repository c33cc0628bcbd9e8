// An upstream may answer before it has read a request's body, and close. Its answer must still get through.
// Relies on how net.Socket reports a failed write to _write and _writev, and on when ClientRequest emits "drain".
import type { ClientRequest, IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { codeOf } from "../../../../base/errors.ts";

type Callback = (error?: Error | null) => void;

const MAX_STALL = 2000;

const patched = new WeakSet<Socket>();
const reset = new WeakSet<Socket>();

export function isDisconnection(error: unknown): boolean {
  const code = codeOf(error);
  return code === "ECONNRESET" || code === "EPIPE";
}

/** Node destroys a socket when a write fails, with the answer unread. This holds the failure back until all is read. */
export function readBeforeFailing(socket: Socket): void {
  if (patched.has(socket)) return;
  patched.add(socket);
  const { _write: write, _writev: writev } = socket;
  const deferred = (callback: Callback): Callback => {
    return (error) => {
      if (!isDisconnection(error) || socket.readableEnded) return callback(error);
      if (codeOf(error) === "ECONNRESET") reset.add(socket);
      socket.once("end", () => callback(error));
    };
  };
  socket._write = (chunk, encoding, callback): void => write.call(socket, chunk, encoding, deferred(callback));
  socket._writev = (chunks, callback): void => writev?.call(socket, chunks, deferred(callback));
}

/** The kernel reports a reset once. If a write was told, reading ends as it would after an orderly close. */
export function hasHiddenReset(socket: Socket): boolean {
  return reset.has(socket);
}

export function endsWithConnection({ headers }: IncomingMessage): boolean {
  return headers["content-length"] === undefined && headers["transfer-encoding"] === undefined;
}

/** Calls back once the whole body has gone out, or the upstream has stopped taking it. */
export function finishUpload(request: ClientRequest, socket: Socket, callback: () => void): void {
  const timer = setTimeout(() => (socket.writableLength > 0 ? done() : timer.refresh()), MAX_STALL);
  const onDrain = (): void => {
    timer.refresh();
    // Node stops passing this on once the answer is whole.
    request.emit("drain");
  };
  const done = (): void => {
    clearTimeout(timer);
    socket.off("drain", onDrain).off("end", done).off("close", done);
    request.off("finish", done);
    callback();
  };
  socket.on("drain", onDrain).on("end", done).on("close", done);
  request.on("finish", done);
}
