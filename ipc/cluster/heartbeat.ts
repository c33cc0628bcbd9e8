import type { Http2Session } from "node:http2";
import type { Socket } from "node:net";

export const HEARTBEAT_INTERVAL = 500;
/** A peer that has been silent for this long gets no more work. It is noticed up to one interval later. */
export const SUSPECT_AFTER = 2000;

/**
 * Calls `onBeat` with how long the peer has been silent. Silence is counted in intervals, so that a stall of this process
 * is not held against the peer.
 */
export function countSilence(socket: Socket, onBeat: (silence: number) => void): NodeJS.Timeout {
  let heard = 0;
  let silence = 0;
  return setInterval(() => {
    // Any byte counts, because the answer to a ping may be waiting behind many others.
    silence = socket.bytesRead === heard ? silence + HEARTBEAT_INTERVAL : 0;
    heard = socket.bytesRead;
    onBeat(silence);
  }, HEARTBEAT_INTERVAL);
}

/** Pings the peer and counts its silence, until the session closes. */
export function watchHeartbeat(session: Http2Session, socket: Socket, onBeat: (silence: number) => void): void {
  let isPinging = false;
  const timer = countSilence(socket, (silence) => {
    if (session.destroyed) return;
    if (!isPinging) {
      isPinging = session.ping(() => {
        isPinging = false;
      });
    }
    onBeat(silence);
  });
  session.on("close", () => clearInterval(timer));
}
