import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../base/errors.ts";
import { ThrottledLog } from "../../base/log.ts";
import { type Channel, ChannelClosed } from "../../ipc/channel.ts";
import type { Body } from "../../ipc/messages.ts";
import type { ClusterListener } from "./listener.ts";
import type { Member } from "./member.ts";

const PAUSE_BETWEEN_LINKS = 250;

const failures = new ThrottledLog("links");

/** Keeps a link between every front worker and every minion worker. Requests use the links, and not the hub. */
export class Pairings {
  readonly #listener: ClusterListener;
  /** For each front worker, the serials of each member's workers for which `#keepLinked` runs. */
  readonly #frontWorkers = new Map<Channel, WeakMap<Member, Set<number>>>();
  #members: readonly Member[] = [];
  #expectsMinions = false;

  constructor(listener: ClusterListener) {
    this.#listener = listener;
  }

  /** During an upgrade they are still with the last hub, so requests wait for them until one serves here. */
  expectMinions(): void {
    this.#expectsMinions = true;
  }

  addFrontWorker(worker: Channel): void {
    this.#frontWorkers.set(worker, new WeakMap());
    this.#reconcile();
  }

  removeFrontWorker(worker: Channel): void {
    this.#frontWorkers.delete(worker);
  }

  setMembers(members: readonly Member[]): void {
    this.#members = members;
    this.#reconcile();
  }

  #reconcile(): void {
    const isServed = this.#members.some(({ version }) => version !== undefined);
    this.#expectsMinions &&= !isServed;
    const roster: Body<"roster"> = {
      present: this.#members.map(({ instance }) => instance),
      isServed: isServed || this.#expectsMinions,
    };
    for (const [worker, paired] of this.#frontWorkers) {
      worker.tell("roster", roster);
      for (const member of this.#members) {
        const known = paired.get(member);
        paired.set(member, new Set(member.workers));
        for (const serial of member.workers) if (!known?.has(serial)) this.#keepLinked(worker, member, serial);
      }
    }
  }

  async #keepLinked(worker: Channel, member: Member, serial: number): Promise<void> {
    const isWanted = (): boolean =>
      this.#frontWorkers.has(worker) && this.#members.includes(member) && member.workers.includes(serial);
    while (isWanted()) {
      try {
        await this.#link(worker, member, serial);
      } catch (error) {
        if (isWanted() && !(error instanceof ChannelClosed))
          failures.write(`a link to minion ${member.name} failed: ${messageOf(error)}`, { node: member.name });
      }
      await sleep(PAUSE_BETWEEN_LINKS);
    }
  }

  /** Resolves once the link takes no more requests. */
  async #link(worker: Channel, { channel, name: node, instance }: Member, serial: number): Promise<void> {
    const ticket = { name: randomBytes(32).toString("hex"), key: randomBytes(32).toString("hex") };
    channel.tell("dial", { serial, ticket });
    const link = await this.#listener.expect(ticket.name);
    if (!link) throw new Error("its worker did not dial");
    const hello = link.hello.toString("base64");
    await worker.ask("useLink", { ticket, hello, node, instance, serial }, link.fd);
  }
}
