import type { Socket } from "node:net";
import { countSilence } from "../../../../ipc/cluster/heartbeat.ts";
import { Http2Setting } from "../../../../native/http2.ts";
import { Session, type SessionListener } from "../http2/session.ts";

const KIBIBYTE = 1024;
const UNLIMITED = 2 ** 31 - 1;

interface LinkListener extends SessionListener {
  /** Called about twice a second, with how long the peer has been silent. */
  heartbeat(silence: number): void;
}

/**
 * Runs HTTP/2 on a link until its socket closes. It sets few limits: the front has applied those on clients already.
 */
export function linkSession(socket: Socket, end: "front" | "minion", listener: LinkListener): Session {
  const options = {
    isServer: end === "minion",
    isShared: true,
    settings: [
      [Http2Setting.headerTableSize, 64 * KIBIBYTE],
      [Http2Setting.enablePush, 0],
      [Http2Setting.initialWindowSize, 128 * KIBIBYTE],
      [Http2Setting.maxHeaderListSize, 1024 * KIBIBYTE],
    ].flat(),
    // Each stream has its own window. A shared limit would let stalled streams block the others.
    connectionWindow: UNLIMITED,
    // nghttp2 ends the whole session over a field that is any larger.
    maxSentHead: 64 * KIBIBYTE,
    maxQueuedFrames: UNLIMITED,
  };
  const transport = {
    get isCongested(): boolean {
      return socket.writableNeedDrain;
    },
    write: (bytes: Buffer) => socket.writable && socket.write(Buffer.from(bytes)),
    end: () => socket.destroySoon(),
  };
  const session = new Session(options, transport, listener);
  const timer = countSilence(socket, (silence) => {
    session.ping();
    listener.heartbeat(silence);
  });
  socket.setNoDelay(true);
  socket.on("data", (bytes: Buffer) => session.receive(bytes));
  socket.on("drain", () => session.flush());
  // Not logged here: the front logs each request that is lost.
  for (const event of ["end", "error", "close"]) socket.on(event, () => session.destroy());
  socket.on("close", () => clearInterval(timer));
  return session;
}
