// Not part of the API: the worker provides the implementation of `broadcast` here.
import { WorkerBinding } from "./binding.ts";
import type { BroadcastOptions, WebSocketMessage } from "./websocket.ts";

type Broadcaster = (message: WebSocketMessage, options: BroadcastOptions) => void;

export const broadcaster: WorkerBinding<Broadcaster> = new WorkerBinding("broadcast()");
