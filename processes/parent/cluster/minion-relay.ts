import { messageOf } from "../../../base/errors.ts";
import { ThrottledLog } from "../../../base/log.ts";
import type { Channel } from "../../../ipc/channel.ts";
import { LogQueue } from "../../../ipc/cluster/log-queue.ts";
import type { Body, Dispatcher } from "../../../ipc/messages.ts";
import { relayBroadcast, relayMail } from "../relay.ts";
import type { Worker } from "../worker.ts";
import type { Fleet } from "../worker-services.ts";
import type { Agent } from "./agent.ts";

const drops = new ThrottledLog("broadcasts");

/** Passes mail, broadcasts and log lines between a minion's workers and its uplink. */
export class MinionRelay {
  readonly #uplink: Agent;
  readonly #fleet: () => Fleet;
  readonly #lines = new LogQueue();

  constructor(uplink: Agent, fleet: () => Fleet) {
    this.#uplink = uplink;
    this.#fleet = fleet;
  }

  /** Workers of this minion are reached directly, so this works while the front is unreachable. */
  services(sender: Worker, local: Dispatcher): Dispatcher {
    return {
      broadcast: (message) => {
        local.broadcast?.(message);
        try {
          this.#line().tell("broadcast", message);
        } catch (error) {
          drops.write(`a broadcast did not reach the other minions: ${messageOf(error)}`);
        }
      },
      post: async (mail) => {
        const isHere = mail.to !== undefined && this.#everyWorker().some(({ id }) => id === mail.to);
        await Promise.all([
          (isHere || mail.to === undefined) && local.post?.(mail),
          !isHere && Promise.try(() => this.#line().ask("relayMail", { ...mail, from: sender.id })),
        ]);
      },
    };
  }

  takeBroadcast(message: Body<"broadcast">): void {
    relayBroadcast(undefined, this.#everyWorker(), message);
  }

  async takeMail({ from, ...mail }: Body<"relayMail">): Promise<void> {
    const fleet = this.#fleet();
    const workers = (fleet.serving() ?? fleet.generations().at(-1))?.activeWorkers ?? [];
    if (workers.length > 0 || mail.to !== undefined) await relayMail({ id: from }, workers, mail);
  }

  /** The line that lists a server's listeners would look like the front's own, and the hub logs the join anyway. */
  sendLog(line: Body<"relayLog">): void {
    if (line.fields.process === "parent" && "listeners" in line.fields) return;
    this.#lines.add(line);
    this.flushLog();
  }

  flushLog(): void {
    const { channel } = this.#uplink;
    if (channel) this.#lines.flush(channel);
  }

  #everyWorker(): Worker[] {
    return this.#fleet()
      .generations()
      .flatMap(({ workers }) => workers);
  }

  #line(): Channel {
    const { channel } = this.#uplink;
    if (!channel || channel.isBehind)
      throw new Error(channel ? "the uplink is too far behind" : "the uplink is not running");
    return channel;
  }
}
