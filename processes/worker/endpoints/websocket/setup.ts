// Joins the WebSockets of this worker to the API and, through the parent, to the other workers.
import { broadcaster } from "../../../../api/broadcaster.ts";
import type { BroadcastOptions, WebSocketMessage } from "../../../../api/websocket.ts";
import type { Channel } from "../../../../ipc/channel.ts";
import type { Body } from "../../../../ipc/messages.ts";
import { payloadOf } from "./payload.ts";
import { checkTopic, socketRegistry } from "./registry.ts";

/** In base64, and with its topic, it stays within the largest frame that the parent takes. */
const MAX_RELAYED_MESSAGE = 2 * 1024 * 1024;
/** Well below the backlog at which the link to the parent counts as broken. */
const MAX_RELAY_BACKLOG = 16 * 1024 * 1024;

/** Called before the application loads. */
export function setUpWebSockets(parent: Channel): void {
  broadcaster.provide((message, options) => broadcast(message, options, parent));
}

/** Takes what another worker has broadcast. */
export function receiveBroadcast({ topic, binary, data }: Body<"broadcast">): void {
  socketRegistry.deliver({ bytes: Buffer.from(data, "base64"), binary }, topic);
}

/** Resolves once every socket has closed and the application has finished with it. */
export function webSocketsFinished(): Promise<void> {
  return socketRegistry.whenEmpty();
}

function broadcast(message: WebSocketMessage, { topic, except, local }: BroadcastOptions, parent: Channel): void {
  if (topic !== undefined) checkTopic(topic);
  const payload = payloadOf(message);
  if (!local) {
    const { bytes, binary } = payload;
    if (bytes.length > MAX_RELAYED_MESSAGE) {
      throw new RangeError(`a broadcast of ${bytes.length} bytes; the limit between workers is ${MAX_RELAYED_MESSAGE}`);
    }
    if (parent.backlog > MAX_RELAY_BACKLOG) {
      throw new Error("broadcasts are being made faster than they can be passed to the other workers");
    }
    parent.tell("broadcast", { topic, binary, data: bytes.toString("base64") });
  }
  socketRegistry.deliver(payload, topic, except);
}
