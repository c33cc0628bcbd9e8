import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { BackOff, withTimeout } from "../../base/timing.ts";
import type { Answer, Body, MessageType, Question } from "../../ipc/messages.ts";
import { closeAll } from "../../ipc/socket.ts";
import { native } from "../../native/index.ts";
import type { Plan } from "../../sandbox/plan.ts";
import { Child } from "./child.ts";
import { endServiceIfUnresponsive } from "./watchdog.ts";

const START_TIMEOUT = 30_000;
/** A keymgr that is stuck is ended sooner than this, and the next is then given everything anew. */
const ANSWER_TIMEOUT = 60_000;

/** Keeps a keymgr running, and connects other children to it. */
export class Keymgr {
  /** Called with each name that has a new certificate in keymgr's store. */
  onIssued?: (name: string) => void;
  /** Counts the processes that have served. Each holds only the keys that it was given itself. */
  starts = 0;
  readonly #onRestartDue: () => void;
  readonly #backOff = new BackOff();
  readonly #links = new Map<number, Child>();
  readonly #linked = new WeakMap<Child, Child>();
  #plan?: Plan;
  #child?: Child;
  #restart?: NodeJS.Timeout;
  #lastLink = 0;
  #stopped = false;

  /** `onRestartDue` is to call `revive`, at a moment when no other change is under way. */
  constructor(onRestartDue: () => void) {
    this.#onRestartDue = onRestartDue;
  }

  /** Whether keymgr has a directory that it may write in. */
  get hasStore(): boolean {
    return (this.#plan?.policy.paths.length ?? 0) > 0;
  }

  get isRunning(): boolean {
    return this.#child !== undefined;
  }

  /** Resolves with true if a new process had to be started, which holds no keys yet. */
  async ensure(plan: Plan | undefined): Promise<boolean> {
    if (!plan || this.#stopped || (this.#child && isDeepStrictEqual(plan, this.#plan))) return false;
    // A sandbox cannot be changed, so other settings need another process.
    const child = this.#spawn(plan);
    await child.start(START_TIMEOUT, async () => {});
    const previous = this.#child;
    this.#adopt(child, plan);
    await (this.#stopped ? child : previous)?.dismiss();
    return true;
  }

  /** Replaces a dead keymgr, and resolves with whether it did. */
  async revive(): Promise<boolean> {
    try {
      return await this.ensure(this.#plan);
    } catch (error) {
      this.#restartLater(messageOf(error));
      return false;
    }
  }

  ask<T extends Question>(type: T, body: Body<T>, ...descriptors: number[]): Promise<Answer<T>> {
    if (!this.#child) {
      closeAll(descriptors);
      return Promise.reject(new Error("keymgr is not running"));
    }
    return withTimeout(this.#child.channel.ask(type, body, ...descriptors), ANSWER_TIMEOUT, "keymgr does not answer");
  }

  tell<T extends Exclude<MessageType, Question>>(type: T, body: Body<T>): void {
    this.#child?.channel.tell(type, body);
  }

  /** Gives a worker a socket to the present keymgr, unless it has one. */
  link(worker: Child): void {
    this.#connect(worker, "workerLink");
  }

  linkAcme(acme: Child): void {
    this.#connect(acme, "acmeLink");
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    clearTimeout(this.#restart);
    await this.#child?.dismiss();
  }

  #connect(peer: Child, linkMessage: "workerLink" | "acmeLink"): void {
    if (!this.#child || this.#linked.get(peer) === this.#child) return;
    const link = ++this.#lastLink;
    const [keymgrEnd, peerEnd] = native.socketPair();
    this.#child.channel.tell(linkMessage, { link }, keymgrEnd);
    peer.channel.tell("keymgrLink", undefined, peerEnd);
    this.#linked.set(peer, this.#child);
    this.#links.set(link, peer);
    peer.ended.then(() => this.#links.delete(link));
  }

  #spawn(plan: Plan): Child {
    return new Child("keymgr", { entry: "processes/keymgr/main.js", environment: {}, gathers: true }, plan, {
      misbehaved: ({ link, violation }) => this.#links.get(link)?.expel(`to keymgr, ${violation}`),
      issued: ({ name }) => this.onIssued?.(name),
    });
  }

  #adopt(child: Child, plan: Plan): void {
    clearTimeout(this.#restart);
    this.starts++;
    this.#child = child;
    this.#plan = plan;
    endServiceIfUnresponsive(child);
    child.ended.then((ending) => {
      if (this.#child !== child) return;
      this.#child = undefined;
      this.#restartLater(`keymgr ${ending}`);
    });
  }

  #restartLater(reason: string): void {
    if (this.#stopped || this.#child) return;
    const delay = this.#backOff.next();
    log.error(`${reason}; restarting it in ${delay} ms`);
    this.#restart = setTimeout(this.#onRestartDue, delay);
  }
}
