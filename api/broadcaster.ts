// Not part of the API: the place where a worker plugs in what `broadcast` does.
import type { BroadcastOptions, WebSocketMessage } from "./websocket.ts";

export const broadcaster: { send(message: WebSocketMessage, options: BroadcastOptions): void } = {
  send(): void {
    throw new Error("broadcast() works only in a Redoubt worker");
  },
};
