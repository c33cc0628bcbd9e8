import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { join } from "node:path";
import { within } from "../../../base/timing.ts";
import type { Channel } from "../../../ipc/channel.ts";
import type { Introduction } from "../../../ipc/cluster/messages.ts";
import type { Body, Dispatcher } from "../../../ipc/messages.ts";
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
import type { ServerLog } from "../server-log.ts";
import type { Worker } from "../worker.ts";
import { Agent, planAgent } from "./agent.ts";
import { MinionRelay } from "./minion-relay.ts";
import { minionSettings } from "./minion-settings.ts";
import type { Address, ClusterNode, NodeServer } from "./node.ts";
import { readSharedSettings } from "./shared-settings.ts";
import { claimStore, storeIn } from "./store.ts";
import { keyFrom, type TokenSource } from "./token.ts";

const LEAVE_TIMEOUT = 1000;

export interface MinionOptions {
  front: Address;
  token: TokenSource;
  /** Unset: as many as there are CPUs to use. */
  workers?: number;
}

type Release = Body<"install">;

/** A minion's parent: it runs whatever its uplink has fetched from the front. */
export class Minion implements ClusterNode {
  readonly #options: MinionOptions;
  readonly #own: Settings;
  readonly #store: string;
  readonly #plan: Plan;
  readonly #introduction: Introduction;
  readonly #releases = new WeakMap<Settings, Release>();
  readonly #uplink = new Agent({
    name: "uplink",
    entry: "processes/uplink/main.js",
    dispatcher: {
      install: (release) => this.#install(release),
      broadcast: (message) => this.#relay.takeBroadcast(message),
      relayMail: (mail) => this.#relay.takeMail(mail),
      relaySignal: ({ signal }) => this.#server.forward(signal),
    },
    brief: (uplink) => this.#brief(uplink),
  });
  readonly #relay: MinionRelay = new MinionRelay(this.#uplink, () => this.#server);
  #server!: NodeServer;
  #key = "";
  /** Three releases: the last to arrive, the last to be loaded, and the one that is serving. */
  #latest?: Release;
  #loaded?: Release;
  #serving?: Release;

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
    this.#plan = planAgent(this.#own, uplinkPolicy(options.front, this.#store, secretsOf(this.#own)), this.#store);
    this.#introduction = { name, instance: randomUUID(), software: installation.version, count };
    log.copyTo((level, message, fields) => this.#relay.sendLog({ level, message, fields }));
  }

  async start(server: NodeServer): Promise<undefined> {
    this.#server = server;
    this.#key = keyFrom(this.#options.token);
    // The parent keeps its claim while a stand-in serves for it.
    if (!server.upgrade.isStandIn) claimStore(this.#store, this.#plan.user);
    await this.#uplink.start(this.#plan);
  }

  async load(): Promise<LoadedSettings> {
    const release = this.#latest;
    if (!release) throw new Error("nothing has come from the front yet");
    this.#loaded = release;
    const { version, firstId } = release;
    const settings = minionSettings(
      this.#own,
      readSharedSettings(release.settings),
      join(this.#store, version),
      firstId,
    );
    const gaps = this.#plan.missing.map((layer) => `the uplink runs without ${layer}`);
    if (settings.deployment === "production" && gaps.length > 0)
      throw new Error(`deployment production needs every sandbox layer, but ${gaps.join("; and ")}`);
    this.#releases.set(settings, release);
    return { settings, notices: [], files: [], digest: version };
  }

  commit(settings: Settings): void {
    const release = this.#releases.get(settings);
    if (!release || release === this.#serving) return;
    this.#serving = release;
    this.#uplink.channel?.tell("serving", { version: release.version });
  }

  services(worker: Worker, local: Dispatcher): Dispatcher {
    return { ...local, ...this.#relay.services(worker, local), joinCluster: () => this.#uplink.adopt(worker) };
  }

  async stop(): Promise<void> {
    const { channel } = this.#uplink;
    if (channel) await within(channel.ask("leave", undefined), LEAVE_TIMEOUT);
    await this.#uplink.stop();
  }

  #brief(uplink: Channel): void {
    const introduction = { ...this.#introduction, firstId: this.#latest?.firstId };
    uplink.tell("openUplink", { ...this.#options.front, key: this.#key, introduction });
    if (this.#serving) uplink.tell("serving", { version: this.#serving.version });
    this.#relay.flushLog();
  }

  /** Returns the versions that are in use. */
  #install(release: Release): string[] {
    const isKnown = release.version === this.#latest?.version && release.firstId === this.#latest.firstId;
    // Joining again is no reason to replace workers that run the right code.
    if (release.isRollout || !isKnown || !this.#serving) {
      this.#latest = release;
      void this.#server.reload();
    }
    const running = this.#server.generations().map(({ settings }) => this.#releases.get(settings));
    return [...running, this.#loaded].flatMap((each) => each?.version ?? []);
  }
}
