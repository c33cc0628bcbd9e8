import { messageOf } from "../../base/errors.ts";
import { log, ThrottledLog } from "../../base/log.ts";
import { Channel } from "../../ipc/channel.ts";
import { descriptorFrom } from "../../ipc/cluster/descriptor.compat.ts";
import { dial, reasonOf } from "../../ipc/cluster/handshake.ts";
import { LogQueue } from "../../ipc/cluster/log-queue.ts";
import type { Introduction } from "../../ipc/cluster/messages.ts";
import { mismatchOf, worksWith } from "../../ipc/cluster/software.ts";
import type { Body, Dispatcher } from "../../ipc/messages.ts";
import { Dialer, type Visit } from "./dialer.ts";
import { connectToFront, type Front } from "./front-connection.ts";
import { Installer } from "./installer.ts";

/** Workers send nothing at all. */
const WORKER_FRAME_LIMIT = 0;

const problems = new ThrottledLog("the front");

/**
 * Stays joined to every front, and carries all traffic between them and this minion except requests. What must happen
 * only once goes through the primary: worker ids, mail, broadcasts and log lines.
 */
export class Uplink {
  readonly #parent: Channel;
  readonly #installer: Installer;
  readonly #workers = new Map<number, Channel>();
  readonly #logQueue = new LogQueue();
  readonly #leaving = new AbortController();
  /** By id, those that are joined or being joined. */
  readonly #connected = new Map<string, Front>();
  /** Oldest first. So all minions have the same primary, and a front that comes back does not displace it. */
  #joined: Front[] = [];
  #version?: string;
  #firstId?: number;

  constructor(parent: Channel) {
    this.#parent = parent;
    this.#installer = new Installer(parent);
  }

  stayJoined({ fronts, key, introduction }: Body<"openUplink">): void {
    this.#firstId = introduction.firstId;
    const visit: Visit = async (address, port, onJoin) =>
      this.#visit(
        await connectToFront(address, port, key, (front) => this.#dispatcherFor(front)),
        introduction,
        onJoin,
      );
    for (const front of fronts) void new Dialer(front, visit, this.#leaving.signal).run();
  }

  addWorker(serial: number, fd: number): void {
    const onEnd = (): void => {
      this.#workers.delete(serial);
      this.#reportWorkers(this.#joined);
    };
    this.#workers.set(serial, new Channel(fd, { frameLimit: WORKER_FRAME_LIMIT, dispatcher: {}, onEnd }));
    this.#reportWorkers(this.#joined);
  }

  noteVersion(version: string): void {
    this.#version = version;
    for (const { channel } of this.#joined) channel.tell("serving", { version });
  }

  log(line: Body<"relayLog">): void {
    this.#logQueue.add(line);
    this.#flushLog();
  }

  broadcast(message: Body<"broadcast">): void {
    try {
      this.#primaryChannel().tell("broadcast", message);
    } catch (error) {
      problems.write(`a broadcast did not reach the other minions: ${messageOf(error)}`);
    }
  }

  post(mail: Body<"relayMail">): Promise<void> {
    return this.#primaryChannel().ask("relayMail", mail);
  }

  stopInstalling(): void {
    this.#installer.stop();
  }

  async leave(): Promise<void> {
    this.#leaving.abort();
    const fronts = [...this.#connected.values()];
    for (const { channel } of fronts) channel.close();
    await Promise.all(fronts.map(({ ended }) => ended));
  }

  #primaryChannel(): Channel {
    const [primary] = this.#joined;
    if (!primary) throw new Error("the front cannot be reached");
    if (primary.channel.isBehind) throw new Error("the front is too far behind");
    return primary.channel;
  }

  async #visit(front: Front, introduction: Introduction, onJoin: () => void): Promise<string | undefined> {
    const twin = this.#connected.get(front.id);
    if (twin || this.#leaving.signal.aborted) {
      // Another address of a front that is joined already. It is needed only once that one fails.
      front.end("it is joined already");
      await twin?.ended;
      return undefined;
    }
    this.#connected.set(front.id, front);
    try {
      const { software } = introduction;
      // The front refuses first, so that its log has the reason too.
      const { name } = await front.channel.ask("join", { ...introduction, firstId: this.#firstId });
      if (!worksWith(software, front.software)) throw new Error(mismatchOf(software, front.software));
      onJoin();
      this.#reportWorkers([front]);
      if (this.#version) front.channel.tell("serving", { version: this.#version });
      this.#setJoined([...this.#joined, front]);
      log.info(`joined the front as ${name}`, { front: `${front.address} port ${front.port}` });
      return await front.ended;
    } finally {
      front.end("it was not joined");
      this.#connected.delete(front.id);
      this.#parent.tell("frontLost", { front: front.id });
      this.#setJoined(this.#joined.filter((other) => other !== front));
    }
  }

  #setJoined(fronts: Front[]): void {
    this.#joined = fronts.sort((a, b) => a.startedAt - b.startedAt || a.id.localeCompare(b.id));
    this.#flushLog();
    // It fails only if the primary is lost, which leads here again.
    this.#claimIds().catch(() => {});
  }

  async #claimIds(): Promise<void> {
    const [primary] = this.#joined;
    const firstId = await primary?.channel.ask("claimIds", { firstId: this.#firstId });
    if (!firstId || primary !== this.#joined[0]) return;
    this.#firstId = firstId;
    this.#parent.tell("useIds", { firstId });
    for (const { channel } of this.#joined.slice(1)) channel.tell("holdIds", { firstId });
  }

  #flushLog(): void {
    const [primary] = this.#joined;
    if (primary) this.#logQueue.flush(primary.channel);
  }

  #dispatcherFor(front: () => Front): Dispatcher {
    const parent = this.#parent;
    return {
      offer: (offer) => this.#installer.take(front(), offer),
      tryVersion: ({ version }) => this.#installer.beginTrial(front(), version),
      endTrial: () => this.#installer.endTrial(front()),
      dial: (order) => this.#dial(front(), order),
      metrics: () => parent.ask("metrics", undefined),
      broadcast: (message) => {
        if (parent.isBehind) problems.write("dropped a broadcast: the parent is too far behind");
        else parent.tell("broadcast", message);
      },
      relayMail: (mail) => parent.ask("relayMail", mail),
      relaySignal: (signal) => parent.tell("relaySignal", signal),
    };
  }

  #reportWorkers(fronts: readonly Front[]): void {
    for (const { channel } of fronts) channel.tell("workers", [...this.#workers.keys()]);
  }

  async #dial({ address, port }: Front, { serial, ticket }: Body<"dial">): Promise<void> {
    try {
      const socket = await dial(address, port);
      this.#workers.get(serial)?.tell("serveLink", ticket, descriptorFrom(socket));
      socket.destroy();
    } catch (error) {
      problems.write(`cannot open a link to the front: ${reasonOf(error)}`);
    }
  }
}
