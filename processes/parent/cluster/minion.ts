import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { join } from "node:path";
import { within, withTimeout } from "../../../base/timing.ts";
import type { Channel } from "../../../ipc/channel.ts";
import type { Introduction } from "../../../ipc/cluster/messages.ts";
import { routeKeysOf } from "../../../ipc/cluster/routes.ts";
import type { Dispatcher } from "../../../ipc/messages.ts";
import { manifest as installation } from "../../../native/installation.ts";
import { uplinkPolicy } from "../../../policies/uplink.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { secretsOf } from "../../../sandbox/secrets.ts";
import { defaultSettings } from "../../../settings/defaults.ts";
import type { LoadedSettings } from "../../../settings/load.ts";
import { MAX_WORKERS, type Settings } from "../../../settings/model.ts";
import { resolvePaths } from "../../../settings/paths.ts";
import type { Source } from "../configuration.ts";
import { usableCpus } from "../cpus.ts";
import { noteWritableDirectories } from "../operator-files.ts";
import type { ServerLog } from "../server-log.ts";
import type { Worker } from "../worker.ts";
import { Agent, planAgent } from "./agent.ts";
import { MinionRelay } from "./minion-relay.ts";
import { minionSettings } from "./minion-settings.ts";
import type { Address, ClusterNode, NodeServer } from "./node.ts";
import { ReleaseFollower } from "./release-follower.ts";
import { acceptSettings } from "./settings-skew.ts";
import { claimStore, storeIn } from "./store.ts";
import { keyFrom, type TokenSource } from "./token.ts";

const LEAVE_TIMEOUT = 1000;
/** For a stand-in, since the old parent takes no rollout while it waits. */
const JOIN_TIMEOUT = 10_000;
/** For the front's old workers to take their last requests, once the last minion has moved. */
const OVERLAP = 2000;

export interface MinionOptions {
  fronts: Address[];
  token: TokenSource;
  /** Unset: as many as there are CPUs to use. */
  workers?: number;
}

/** A minion's parent: it runs whatever its uplink has fetched from its fronts. */
export class Minion implements ClusterNode {
  readonly #options: MinionOptions;
  readonly #own: Settings;
  readonly #store: string;
  readonly #plan: Plan;
  readonly #introduction: Introduction;
  readonly #follower = new ReleaseFollower(() => this.#server);
  readonly #uplink: Agent = new Agent({
    name: "uplink",
    entry: "processes/uplink/main.js",
    dispatcher: {
      ...this.#follower.dispatcher,
      metrics: () => this.#server.metrics(),
      broadcast: (message) => this.#relay.takeBroadcast(message),
      relayMail: (mail) => this.#relay.takeMail(mail),
      relaySignal: ({ signal }) => this.#server.forward(signal),
    },
    brief: (uplink) => this.#brief(uplink),
    onEnd: () => this.#follower.loseFront(),
  });
  readonly #relay: MinionRelay = new MinionRelay(this.#uplink, () => this.#server);
  #server!: NodeServer;
  #key = "";

  constructor(source: Source, options: MinionOptions, log: ServerLog) {
    const { directory, skipChroot = false, skipRunas = false } = source;
    const count = options.workers ?? Math.min(usableCpus(), MAX_WORKERS);
    const name = hostname().replace(/[^\w.-]/g, "_") || "minion";
    this.#options = options;
    this.#own = { ...defaultSettings(directory), cluster: { role: "minion", tokenFile: options.token.file } };
    this.#own.workers.count = count;
    this.#own.privsep.worker = { skipChroot, skipRunas };
    source.amend?.(this.#own);
    resolvePaths(this.#own);
    this.#store = storeIn(directory);
    this.#plan = planAgent(this.#own, uplinkPolicy(options.fronts, this.#store, secretsOf(this.#own)), this.#store);
    this.#introduction = { name, instance: randomUUID(), software: installation.version, count };
    log.copyTo((level, message, fields) => this.#relay.sendLog({ level, message, fields }));
  }

  async start(server: NodeServer): Promise<undefined> {
    this.#server = server;
    this.#key = keyFrom(this.#options.token);
    // The parent keeps its claim while a stand-in serves for it.
    if (!server.upgrade.isStandIn) claimStore(this.#store, this.#plan.user);
    await this.#uplink.start(this.#plan);
    const complaint = `no front has taken it within ${JOIN_TIMEOUT / 1000} s; the minion's log says why`;
    if (server.upgrade.isStandIn) await withTimeout(this.#follower.joined, JOIN_TIMEOUT, complaint);
  }

  async load(): Promise<LoadedSettings> {
    const deployment = this.#follower.beginLoad();
    const { release, firstId } = deployment;
    const { shared, notices } = acceptSettings(release.settings);
    const settings = minionSettings(this.#own, shared, join(this.#store, release.version), firstId);
    noteWritableDirectories(settings);
    const gaps = this.#plan.missing.map((layer) => `the uplink runs without ${layer}`);
    if (settings.deployment === "production" && gaps.length > 0)
      throw new Error(`deployment production needs every sandbox layer, but ${gaps.join("; and ")}`);
    this.#follower.noteLoaded(settings, deployment);
    return { settings, notices, files: [], digest: release.version };
  }

  /** The front moves after its minions, and until then asks for routes as they were. */
  overlapOf(previous: Settings, next: Settings): number {
    return this.#follower.isOnTrial && !routeKeysOf(previous).isSubsetOf(routeKeysOf(next)) ? OVERLAP : 0;
  }

  commit(settings: Settings): void {
    if (this.#follower.noteServing(settings)) this.#reportVersion();
  }

  services(worker: Worker, local: Dispatcher): Dispatcher {
    return { ...local, ...this.#relay.services(worker, local), joinCluster: () => this.#uplink.adopt(worker) };
  }

  /** Two uplinks that unpack into one store would spoil each other's work. */
  handOver(): void {
    this.#uplink.channel?.tell("stopInstalling", undefined);
  }

  async stop(): Promise<void> {
    const { channel } = this.#uplink;
    if (channel) await within(channel.ask("leave", undefined), LEAVE_TIMEOUT);
    await this.#uplink.stop();
  }

  #brief(uplink: Channel): void {
    const introduction = { ...this.#introduction, firstId: this.#follower.firstId };
    uplink.tell("openUplink", { fronts: this.#options.fronts, key: this.#key, introduction });
    if (this.#server.isStopping()) this.handOver();
    this.#reportVersion();
    this.#relay.flushLog();
  }

  #reportVersion(): void {
    const { version } = this.#follower;
    if (version) this.#uplink.channel?.tell("serving", { version });
  }
}
