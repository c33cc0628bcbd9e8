import { closeSync } from "node:fs";
import { messageOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { realPathOf } from "../../../base/paths.ts";
import { BackOff, withTimeout } from "../../../base/timing.ts";
import type { Broker } from "../../../ipc/broker.ts";
import type { EgressConfig } from "../../../ipc/egress.ts";
import { native } from "../../../native/index.ts";
import { EGRESS_DESCRIPTOR } from "../../../native/preload/descriptors.ts";
import { egressPolicy } from "../../../policies/egress.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { Child } from "../child.ts";
import { endIfUnresponsive } from "../watchdog.ts";
import { refuseRequests } from "./refusals.ts";
import { EgressSecrets, type Launchable } from "./secrets.ts";

const START_TIMEOUT = 30_000;

/** One client's socket. The parent keeps the answering end, so that it outlasts an egress process. */
interface Link {
  fd: number;
  client: Child;
  /** Set while the parent answers. */
  refusals?: Broker;
}

/** The way out for one generation of an app, or of the workers. It has a process only if they have peers. */
export class Egress {
  readonly #name: string;
  /** That of its clients. */
  readonly #plan: Plan;
  readonly #stallTimeout: number;
  readonly #config: EgressConfig;
  readonly #secrets?: EgressSecrets;
  readonly #links = new Map<number, Link>();
  readonly #backOff = new BackOff();
  #lastLink = 0;
  #child?: Child;
  /** While the first process starts, requests wait in their sockets. While it is down, they fail. */
  #state: "starting" | "serving" | "down" | "stopped" = "starting";
  #started?: Promise<void>;
  #restart?: NodeJS.Timeout;

  /** Workers have no `owner`. */
  constructor(plan: Plan, stallTimeout: number, owner: string | undefined = plan.application?.app) {
    const { policy, chroot, directory } = plan;
    this.#name = owner === undefined ? "egress" : `egress ${owner}`;
    this.#plan = plan;
    this.#stallTimeout = stallTimeout;
    this.#secrets = policy.heldSecrets && new EgressSecrets(policy.heldSecrets, plan);
    this.#config = {
      peers: policy.peers ?? [],
      isLearning: policy.isLearning === true,
      hasRealUnixSockets: policy.promises.includes("unix"),
      root: chroot ? directory : undefined,
      writable: policy.paths.flatMap(({ path, access }) => (access === "rw" ? realPathOf(path) : [])),
    };
  }

  /** Set while there is a process. */
  get child(): Child | undefined {
    return this.#child;
  }

  /** If so, clients must wait for `start`, since they need its CA. */
  get holdsSecrets(): boolean {
    return this.#secrets !== undefined;
  }

  get #needsProcess(): boolean {
    return this.#plan.policy.peers !== undefined && (this.#config.peers.length > 0 || this.#config.isLearning);
  }

  /** Even if it fails, the process is started again until `stop`. */
  async start(): Promise<void> {
    if (this.#needsProcess) this.#started ??= this.#launch();
    await this.#started;
  }

  /** Resolves with the complaints about those that keep their value. A process that is down reads them as it starts. */
  async reloadSecrets(): Promise<string[]> {
    if (!this.#secrets || !this.#child || this.#state !== "serving") return [];
    const sending = withTimeout(
      this.#secrets.send(this.#child.channel),
      START_TIMEOUT,
      `${this.#name} does not answer`,
    );
    const failures = await sending.catch((error) => [messageOf(error)]);
    for (const failure of failures) log.error(`${failure}; the secret keeps its last value`);
    return failures;
  }

  async stop(): Promise<void> {
    this.#state = "stopped";
    clearTimeout(this.#restart);
    await this.#child?.dismiss();
    this.#secrets?.close();
  }

  /** Has `spawn` start the program with a socket that leads here, and serves it until it ends. */
  serve<P extends Launchable, C extends Child>(given: P, spawn: (program: P) => C): C {
    const program = this.#secrets?.withPlaceholders(given) ?? given;
    if (!this.#plan.policy.peers) return spawn(program);
    const linked = (each: P): C => this.#link(each, spawn);
    return this.#secrets ? this.#secrets.trusting(program, linked) : linked(program);
  }

  #link<P extends Launchable, C extends Child>(program: P, spawn: (program: P) => C): C {
    const [ours, theirs] = native.socketPair("packets");
    let client: C;
    try {
      client = spawn({ ...program, descriptors: new Map(program.descriptors).set(EGRESS_DESCRIPTOR, theirs) });
    } catch (error) {
      closeSync(ours);
      throw error;
    } finally {
      closeSync(theirs);
    }
    const number = ++this.#lastLink;
    const link: Link = { fd: ours, client };
    this.#links.set(number, link);
    client.ended.then(() => {
      this.#links.delete(number);
      this.#child?.channel.tell("egressUnlink", { link: number });
      link.refusals?.close();
      closeSync(ours);
    });
    this.#route(number, link);
    return client;
  }

  #route(number: number, link: Link): void {
    link.refusals?.close();
    link.refusals = undefined;
    if (this.#needsProcess && this.#state === "starting") return;
    try {
      const fd = native.duplicate(link.fd);
      if (this.#state === "serving") this.#child?.channel.tell("egressLink", { link: number }, fd);
      else link.refusals = refuseRequests(fd, this.#config, this.#needsProcess ? undefined : link.client.denials);
    } catch (error) {
      log.error(`${link.client.name} is being ended, as nothing could answer its connections: ${messageOf(error)}`);
      link.client.kill();
    }
  }

  #enter(state: "serving" | "down"): void {
    if (this.#state === "stopped" || this.#state === state) return;
    this.#state = state;
    for (const [number, link] of this.#links) this.#route(number, link);
  }

  async #launch(): Promise<void> {
    const { LOCALDOMAIN, RES_OPTIONS } = process.env;
    const program = { entry: "processes/egress/main.js", environment: { LOCALDOMAIN, RES_OPTIONS } };
    const plan = { ...this.#plan, policy: egressPolicy(this.#plan.policy), chroot: false, application: undefined };
    const message = { config: this.#config, isRestart: this.#state === "down" };
    try {
      const child = new Child(this.#name, program, plan, {
        peerRefused: ({ link, peer }) => this.#links.get(link)?.client.denials.peer(peer),
      });
      this.#child = child;
      await child.start(START_TIMEOUT, async () => {
        await this.#secrets?.brief(child.channel);
        await child.channel.ask("egressConfig", message);
      });
      child.ended.then((ending) => this.#restartLater(`${this.#name} (pid ${child.pid}) ${ending}`));
      endIfUnresponsive(child, this.#stallTimeout);
      this.#enter("serving");
    } catch (error) {
      this.#restartLater(messageOf(error));
      throw error;
    }
  }

  #restartLater(reason: string): void {
    this.#child = undefined;
    if (this.#state === "stopped") return;
    this.#enter("down");
    const delay = this.#backOff.next();
    log.error(`${reason}; restarting it in ${delay} ms`);
    const relaunch = (): void => {
      this.#launch().then(
        () => log.info(`${this.#name} is serving again`),
        () => {},
      );
    };
    this.#restart = setTimeout(relaunch, delay);
  }
}
