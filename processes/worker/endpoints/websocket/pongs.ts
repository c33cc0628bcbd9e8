import type { WebSocket } from "ws";

const MAX_UNSENT_PONGS = 100;

/** Answers pings with a bounded queue, which that of ws is not. RFC 6455 §5.5.3 allows answering only the latest. */
export function answerPings(ws: WebSocket): void {
  let unsent = 0;
  let latest: Buffer | undefined;

  function answerLatest(): void {
    if (!latest || unsent === MAX_UNSENT_PONGS) return;
    unsent++;
    // A copy, so that it does not hold on to all that was read with it.
    ws.pong(Buffer.from(latest), false, () => {
      unsent--;
      answerLatest();
    });
    latest = undefined;
  }

  ws.on("ping", (data) => {
    latest = data;
    answerLatest();
  });
}
