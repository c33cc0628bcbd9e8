// Where a parent stands in an upgrade. The old parent hands over to a stand-in, executes the new code, and takes over
// from the stand-in.
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import type { Status } from "../../../ipc/control.ts";
import { StandInDescriptor } from "../../../ipc/handover.ts";
import { Predecessor, withoutInheritance } from "./predecessor.ts";
import { type Invocation, StandIn } from "./stand-in.ts";
import { answerSuccessor, type Outgoing } from "./successor.ts";

/** As long as a request waits for a minion. */
const REJOIN_TIMEOUT = 5000;
const REJOIN_INTERVAL = 20;

export class Upgrade {
  readonly #invocation: Invocation | undefined;
  readonly #predecessor = Predecessor.fromEnvironment();
  /** Set in a stand-in. */
  readonly #successor = this.#predecessor?.isOldParent ? withoutInheritance(StandInDescriptor.successor) : undefined;
  #hasTakenOver = false;
  #failure?: string;
  #standIn?: StandIn;

  /** Without an invocation, the server cannot be upgraded. */
  constructor(invocation: Invocation | undefined) {
    this.#invocation = invocation;
  }

  /** Whether an upgrade started this process. */
  get isSuccessor(): boolean {
    return this.#predecessor !== undefined;
  }

  get isStandIn(): boolean {
    return this.#successor !== undefined;
  }

  /** The server that still serves in this one's place. */
  get predecessor(): Predecessor | undefined {
    return this.#hasTakenOver ? undefined : this.#predecessor;
  }

  /** Whether another server uses the same sockets, and will outlast this one's use of them. */
  get sharesSockets(): boolean {
    return this.isStandIn || this.predecessor !== undefined || this.#standIn !== undefined;
  }

  /** Whether another server of an upgrade runs in the same directory, if only to drain. */
  get sharesFiles(): boolean {
    return this.sharesSockets || this.#predecessor?.hasEnded === false;
  }

  get status(): Status["upgrade"] {
    return this.predecessor || this.#standIn ? { failure: this.#failure } : undefined;
  }

  /** Resolves once a stand-in serves and `server` drains. After a failure, `server` is as it was. */
  async begin(server: Outgoing): Promise<void> {
    if (!this.#invocation) throw new Error("only a server that run or serve has started can be upgraded");
    if (this.predecessor) throw new Error("the last upgrade is not finished; run: redoubt reload");
    await this.#predecessor?.ended;
    log.info(`upgrading to what ${this.#invocation.command[0]} runs now`);
    try {
      this.#standIn = new StandIn(this.#invocation, server);
      await this.#standIn.start();
    } catch (error) {
      this.#standIn = undefined;
      server.cancelReload();
      throw error;
    }
  }

  noteFailure(error: unknown): void {
    this.#failure = messageOf(error);
    this.predecessor?.cancelReload();
  }

  noteTakeOver(): void {
    this.#hasTakenOver = true;
    this.#failure = undefined;
  }

  /** For a stand-in that serves. Resolves with false if the parent goes away before it has taken over again. */
  async awaitParent(server: Outgoing): Promise<boolean> {
    // Once the parent has the cluster's port too, it could get the minions that this server's requests wait for.
    const deadline = performance.now() + REJOIN_TIMEOUT;
    while (server.running().minions < (this.#predecessor?.minions ?? 0) && performance.now() < deadline)
      await sleep(REJOIN_INTERVAL);
    // The old workers have consented already, and nothing would follow a veto now.
    const prepareReload = (): Promise<Map<number, string>> =>
      server.prepareReload().catch((error) => {
        log.warn(`the upgrade goes on without the workers' state, though ${messageOf(error)}`);
        return new Map();
      });
    return answerSuccessor(this.#successor as number, { ...server, prepareReload });
  }

  /** For a server that has handed over and has no child left. Returns only in a stand-in, whose work is done. */
  finish(descriptors: readonly number[]): void {
    this.#standIn?.replaceParent(descriptors);
  }

  /** Stops whichever stand-in this parent has. */
  async stop(): Promise<void> {
    await Promise.all([this.#standIn?.stop(), this.#predecessor?.stop()]);
  }
}
