import { messageOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { BackOff } from "../../../base/timing.ts";
import type { Channel } from "../../../ipc/channel.ts";
import type { Dispatcher } from "../../../ipc/messages.ts";
import { native } from "../../../native/index.ts";
import { inspectHost } from "../../../sandbox/host.ts";
import { heldToPeers, type Plan, planSandbox } from "../../../sandbox/plan.ts";
import type { Policy } from "../../../sandbox/policy.ts";
import { defaultUser } from "../../../sandbox/users.ts";
import type { Settings } from "../../../settings/model.ts";
import type { Child } from "../child.ts";
import { launchClient } from "../egress/client.ts";
import { endServiceIfUnresponsive } from "../watchdog.ts";
import type { Worker } from "../worker.ts";

const START_TIMEOUT = 30_000;

export interface AgentSetup {
  name: string;
  /** Under dist/. */
  entry: string;
  dispatcher: Dispatcher;
  /** Sends a new process its initial state. */
  brief(channel: Channel): void;
  /** A process that had been briefed has ended. */
  onEnd?(): void;
}

/** It has a user of its own and `directory` for a root, unless the workers' are waived. */
export function planAgent(settings: Settings, policy: Policy, directory: string): Plan {
  const { skipChroot, skipRunas } = settings.privsep.worker;
  const host = inspectHost();
  const plan = planSandbox(
    { ...settings, privsep: { ...settings.privsep, worker: { skipChroot, skipRunas } } },
    "worker",
    heldToPeers(policy, host),
    host,
  );
  return { ...plan, directory, chroot: host.canChroot && !skipChroot, user: plan.user && defaultUser("cluster") };
}

/** Supervises the hub or the uplink, and connects workers to it. */
export class Agent {
  readonly #setup: AgentSetup;
  readonly #backOff = new BackOff();
  /** The connected workers, with their serial numbers. */
  readonly #workers = new Map<Worker, number>();
  #lastSerial = 0;
  #child?: Child;
  #isRunning = false;
  #isStopped = false;

  constructor(setup: AgentSetup) {
    this.#setup = setup;
  }

  /** Unset while the process is being started again. */
  get channel(): Channel | undefined {
    return this.#isRunning ? this.#child?.channel : undefined;
  }

  async start(plan: Plan): Promise<void> {
    if (this.#isStopped) return;
    const { name, entry, dispatcher, brief, onEnd } = this.#setup;
    const child = launchClient(name, entry, plan, dispatcher);
    this.#child = child;
    await child.start(START_TIMEOUT, async () => {});
    this.#isRunning = true;
    endServiceIfUnresponsive(child);
    brief(child.channel);
    for (const [worker, serial] of this.#workers) this.#connect(worker, serial);
    child.ended.then((ending) => {
      this.#isRunning = false;
      onEnd?.();
      this.#restartLater(plan, `${name} ${ending}`);
    });
  }

  /** Gives the worker a socket to this process, and to each that follows it. */
  async adopt(worker: Worker): Promise<void> {
    if (this.#workers.has(worker)) return;
    this.#workers.set(worker, ++this.#lastSerial);
    worker.ended.then(() => this.#workers.delete(worker));
    await this.#connect(worker, this.#lastSerial);
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    await this.#child?.dismiss();
  }

  async #connect(worker: Worker, serial: number): Promise<void> {
    const { channel } = this;
    if (!channel) return;
    const [agentEnd, workerEnd] = native.socketPair();
    worker.child.channel.tell("clusterLink", undefined, workerEnd);
    // It fails only if the process ends, and the next one is connected anew.
    await channel.ask("clusterWorker", { serial }, agentEnd).catch(() => {});
  }

  #restartLater(plan: Plan, reason: string): void {
    if (this.#isStopped) return;
    const delay = this.#backOff.next();
    log.error(`${reason}; restarting it in ${delay} ms`);
    setTimeout(() => this.start(plan).catch((error) => this.#restartLater(plan, messageOf(error))), delay);
  }
}
