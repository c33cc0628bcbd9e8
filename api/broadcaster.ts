// Not part of the API: the place where a worker plugs in what `broadcast` does.
import { Provision } from "./provision.ts";
import type { BroadcastOptions, WebSocketMessage } from "./websocket.ts";

type Broadcaster = (message: WebSocketMessage, options: BroadcastOptions) => void;

export const broadcaster: Provision<Broadcaster> = new Provision("broadcast()");
