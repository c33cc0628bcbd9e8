// A running server's side of an upgrade: it answers the parent that takes over.
import { Channel } from "../../../ipc/channel.ts";
import { HANDOVER_FRAME_LIMIT, type InheritedSocket, type Running } from "../../../ipc/handover.ts";
import { native } from "../../../native/index.ts";
import type { ListenersByOwner } from "./predecessor.ts";

/** What a server hands over. */
export interface Outgoing {
  listeners: ListenersByOwner;
  running(): Running;
  prepareReload(): Promise<Map<number, string>>;
  cancelReload(): void;
  /** Stops accepting and begins to drain. Resolves once these apps have stopped. */
  retire(apps: readonly string[]): Promise<void>;
}

/** Takes over `fd`. Resolves with true when the successor serves, or with false if it goes away first. */
export function answerSuccessor(fd: number, server: Outgoing): Promise<boolean> {
  const outcome = Promise.withResolvers<boolean>();
  const channel: Channel = new Channel(fd, {
    frameLimit: HANDOVER_FRAME_LIMIT,
    dispatcher: {
      inherit() {
        for (const [owner, listeners] of Object.entries(server.listeners)) {
          for (const { fd: listener, ...socket } of listeners?.sockets() ?? []) {
            const described = { ...socket, owner: owner as InheritedSocket["owner"] };
            channel.tell("inheritSocket", described, native.duplicate(listener));
          }
        }
        return server.running();
      },
      inheritState: async () => [...(await server.prepareReload())],
      takeOverFailed: () => server.cancelReload(),
      async takeOver({ apps }) {
        outcome.resolve(true);
        await server.retire(apps);
      },
    },
    onEnd: () => outcome.resolve(false),
  });
  return outcome.promise;
}
