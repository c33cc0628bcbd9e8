import { messageOf } from "../../base/errors.ts";
import { ThrottledLog } from "../../base/log.ts";
import type { Body } from "../../ipc/messages.ts";
import type { Worker } from "./worker.ts";

const drops = new ThrottledLog("broadcasts");

/** Passes a WebSocket broadcast on to every other worker. */
export function relayBroadcast(
  sender: Worker | undefined,
  workers: readonly Worker[],
  message: Body<"broadcast">,
): void {
  for (const worker of workers) {
    if (worker === sender || !worker.isStarted) continue;
    const { channel, name } = worker.child;
    if (channel.isBehind) drops.write(`dropped a broadcast to ${name}, which is too far behind`);
    else channel.tell("broadcast", message);
  }
}

/** Resolves once each recipient has queued the mail. Those that can take it do, even if it rejects. */
export async function relayMail(
  sender: Pick<Worker, "id">,
  workers: readonly Worker[],
  { mailbox, to, data }: Body<"post">,
): Promise<void> {
  const recipients = workers.filter(({ id }) => to === undefined || id === to);
  if (recipients.length === 0) throw new Error(`worker ${to} is not running`);
  const deliveries = recipients.map(async (worker) => {
    try {
      if (worker.child.channel.isBehind) throw new Error("it is too far behind");
      await worker.child.channel.ask("deliver", { mailbox, from: sender.id, data });
    } catch (error) {
      throw new Error(`cannot deliver to ${worker.child.name}: ${messageOf(error)}`);
    }
  });
  await Promise.all(deliveries);
}
