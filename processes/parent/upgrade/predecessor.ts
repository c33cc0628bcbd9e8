// A new parent's side of an upgrade: the server that it takes over from.
import { closeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { log } from "../../../base/log.ts";
import { Channel, ChannelClosed } from "../../../ipc/channel.ts";
import {
  HANDOVER_FRAME_LIMIT,
  HANDOVER_VARIABLE,
  type InheritedSocket,
  type Running,
  STAND_IN,
  StandInDescriptor,
} from "../../../ipc/handover.ts";
import { native } from "../../../native/index.ts";
import { reap } from "../../../native/service.ts";
import type { App } from "../../../settings/model.ts";
import type { Listeners } from "../listeners.ts";

const REAP_INTERVAL = 20;

export type ListenersByOwner = Partial<Record<InheritedSocket["owner"], Listeners>>;

/** Takes over an inherited descriptor, which children must not inherit in turn. */
export function withoutInheritance(fd: number): number {
  const copy = native.duplicate(fd);
  closeSync(fd);
  return copy;
}

export class Predecessor {
  /** Whether this process is the stand-in. If not, the predecessor is, and is a child from before the exec. */
  readonly isOldParent: boolean;
  /** Resolves once the predecessor has gone. */
  readonly ended: Promise<void>;
  readonly #channel: Channel;
  readonly #pid: number | undefined;
  #listeners: ListenersByOwner = {};
  #running: Running = { apps: [], minions: 0 };
  #hasEnded = false;

  /** Undefined unless an upgrade started this process. */
  static fromEnvironment(): Predecessor | undefined {
    const value = process.env[HANDOVER_VARIABLE];
    delete process.env[HANDOVER_VARIABLE];
    if (value === undefined) return undefined;
    if (value === STAND_IN) return new Predecessor(StandInDescriptor.predecessor, undefined);
    const [fd = -1, pid] = value.split(" ").map(Number);
    return new Predecessor(fd, pid);
  }

  private constructor(fd: number, pid: number | undefined) {
    const closed = Promise.withResolvers<void>();
    this.isOldParent = pid === undefined;
    this.#pid = pid;
    this.#channel = new Channel(withoutInheritance(fd), {
      frameLimit: HANDOVER_FRAME_LIMIT,
      dispatcher: {
        inheritSocket: ({ owner, ...socket }, inherited) => {
          const listeners = this.#listeners[owner];
          if (listeners) listeners.adopt(socket, inherited);
          else closeSync(inherited);
        },
      },
      onEnd: () => closed.resolve(),
    });
    this.ended = closed.promise.then(async () => {
      while (pid !== undefined && !reap(pid)) await sleep(REAP_INTERVAL);
      this.#hasEnded = true;
    });
  }

  /** How many minions served it. They will dial again. */
  get minions(): number {
    return this.#running.minions;
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** Puts its sockets into `listeners`. */
  async inherit(listeners: ListenersByOwner): Promise<void> {
    this.#listeners = listeners;
    try {
      this.#running = await this.#channel.ask("inherit", undefined);
    } catch (error) {
      if (this.isOldParent || !(error instanceof ChannelClosed)) throw error;
      log.error("the stand-in has gone, so nothing serves until the parent has started");
    }
  }

  /** Whether the app can start only once the predecessor has stopped its own. */
  blocks({ name, overlap }: App): boolean {
    return this.#running.apps.some((old) => old.name === name && !(old.overlap && overlap));
  }

  /** Its workers' persistent state, by id. */
  async prepareReload(): Promise<Map<number, string>> {
    return new Map(await this.#channel.ask("inheritState", undefined).catch(unlessGone));
  }

  cancelReload(): void {
    this.#channel.tell("takeOverFailed", undefined);
  }

  /** Has it drain. Resolves once these of its apps have stopped. */
  async retire(apps: string[]): Promise<void> {
    await this.#channel.ask("takeOver", { apps }).catch(unlessGone);
  }

  /** A stand-in stops with the parent. The old parent sees to itself. */
  async stop(): Promise<void> {
    if (this.#pid === undefined || this.#hasEnded) return;
    process.kill(this.#pid, "SIGTERM");
    await this.ended;
  }
}

function unlessGone(error: unknown): undefined {
  if (!(error instanceof ChannelClosed)) throw error;
}
