import type { ResponseHead } from "../../transport/http1/response-parser.compat.ts";
import type { Call } from "./call.ts";
import { NO_LISTENER } from "./call.ts";
import type { Upload } from "./upload.ts";

const CHECK_INTERVAL = 20;
const MAX_STALL = 2000;
const MAX_HELD = 64 * 1024;

/**
 * Keeps a response from the call's listener until the whole of the request's body has gone out, or the upstream has
 * stopped taking it. `relay` then gets the head, and the listener the rest. Returns a function that cancels.
 */
export function holdUntilUploaded(
  call: Call,
  upload: Upload,
  head: ResponseHead,
  relay: (head: ResponseHead) => void,
): () => void {
  const { listener } = call;
  const held = [(): void => relay(head)];
  let heldBytes = 0;
  let sent = upload.size;
  let stall = 0;

  const letGo = (): void => {
    clearInterval(timer);
    call.listener = listener;
    for (const step of held) step();
  };
  const timer = setInterval(() => {
    const awaitsUpstream = upload.isBlocked || upload.isWhole;
    stall = awaitsUpstream && upload.size === sent ? stall + CHECK_INTERVAL : 0;
    sent = upload.size;
    if (!call.isOpen || (upload.isWhole && call.isFlushed) || stall >= MAX_STALL) letGo();
  }, CHECK_INTERVAL);

  call.listener = {
    ...NO_LISTENER,
    data(chunk): void {
      const copy = Buffer.from(chunk);
      held.push(() => listener.data(copy));
      heldBytes += chunk.length;
      if (heldBytes > MAX_HELD) letGo();
    },
    ended: (trailers) => held.push(() => listener.ended(trailers)),
    broken: (error) => held.push(() => listener.broken(error)),
    drained: () => listener.drained(),
  };
  return () => clearInterval(timer);
}
