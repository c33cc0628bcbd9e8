import type { Http2Session } from "node:http2";
import type { Socket } from "node:net";

export const BEAT = 500;
/** A peer that has been silent for this long gets no more work. It is noticed up to a beat later. */
export const SUSPECT_AFTER = 2000;

/**
 * Pings the peer, and calls `onBeat` with how long it has been silent, until the session closes. Silence is counted
 * in beats, so that a stall of this process is not held against the peer.
 */
export function watchPulse(session: Http2Session, socket: Socket, onBeat: (silence: number) => void): void {
  let heard = 0;
  let silence = 0;
  let isPinging = false;
  const timer = setInterval(() => {
    if (session.destroyed) return;
    // Any byte counts, because the answer to a ping may be waiting behind many others.
    silence = socket.bytesRead === heard ? silence + BEAT : 0;
    heard = socket.bytesRead;
    if (!isPinging) {
      isPinging = session.ping(() => {
        isPinging = false;
      });
    }
    onBeat(silence);
  }, BEAT);
  session.on("close", () => clearInterval(timer));
}
