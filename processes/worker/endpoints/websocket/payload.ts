import type { WebSocketMessage } from "../../../../api/websocket.ts";

/** A message that is ready for any number of sockets. */
export interface Payload {
  readonly bytes: Buffer;
  readonly binary: boolean;
}

/** Copies the message, so that its sender may go on to change it. */
export function payloadOf(message: WebSocketMessage): Payload {
  const binary = message instanceof Uint8Array;
  if (!binary && typeof message !== "string") {
    throw new TypeError(`a WebSocket message must be a string or a Uint8Array, not ${typeof message}`);
  }
  return { bytes: Buffer.from(message), binary };
}
