import type { Channel } from "../../../ipc/channel.ts";
import type { Body } from "../../../ipc/messages.ts";
import type { Settings } from "../../../settings/model.ts";

/** Called before the application loads. */
export function setUpWebSockets(_settings: Settings, _parent: Channel): void {}

/** Takes what another worker has broadcast. */
export function receiveBroadcast(_message: Body<"broadcast">): void {}
