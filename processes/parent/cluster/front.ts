import { closeSync } from "node:fs";
import { log } from "../../../base/log.ts";
import type { ForwardedSignal } from "../../../base/signals.ts";
import { ChannelClosed } from "../../../ipc/channel.ts";
import { shortVersion } from "../../../ipc/cluster/manifest.ts";
import type { MinionStatus, Offer } from "../../../ipc/cluster/messages.ts";
import type { Answer, Dispatcher } from "../../../ipc/messages.ts";
import { native } from "../../../native/index.ts";
import { built, manifest as installation } from "../../../native/installation.ts";
import { hubPolicy } from "../../../policies/hub.ts";
import { secretsOf } from "../../../sandbox/secrets.ts";
import { defaultSettings } from "../../../settings/defaults.ts";
import { SettingsError } from "../../../settings/errors.ts";
import type { LoadedSettings } from "../../../settings/load.ts";
import type { Settings } from "../../../settings/model.ts";
import { type Source, settingsFrom } from "../configuration.ts";
import { type Listener, Listeners } from "../listeners.ts";
import type { Worker } from "../worker.ts";
import { Agent, planAgent } from "./agent.ts";
import { type Bundle, pack } from "./bundle.ts";
import type { Address, ClusterNode, NodeServer } from "./node.ts";
import { createTokenIfMissing, keyFrom, type TokenSource } from "./token.ts";

/** For each minion of a rollout, on top of the time that its settings give it to start and to drain. */
const FETCH_TIMEOUT = 5 * 60_000;
const LONGEST_TIMER = 2 ** 31 - 1;

/** A front's parent: it packs the application for minions, and starts workers that have none of it. */
export class Front implements ClusterNode {
  readonly #source: Source;
  readonly #address: Address;
  readonly #token: TokenSource;
  readonly listeners = new Listeners();
  #server!: NodeServer;
  #hub?: Agent;
  /** The bundle loaded last, kept until workers serve with its settings. */
  #pending?: { settings: Settings; bundle: Bundle; trial?: Answer<"rollOut"> };
  /** The last good one. */
  #offered?: { bundle: Bundle } & Omit<Offer, "version">;
  #minions: MinionStatus[] = [];

  constructor(source: Source, address: Address, token: TokenSource) {
    this.#source = source;
    this.#address = address;
    this.#token = token;
  }

  start(server: NodeServer): Promise<LoadedSettings> {
    this.#server = server;
    return this.load();
  }

  /** Also starts the hub if there is none yet, since in an upgrade a reload makes up for a start that failed. */
  async load(): Promise<LoadedSettings> {
    if (!this.#hub && this.#token.file) createTokenIfMissing(this.#token.file);
    const key = this.#hub ? undefined : keyFrom(this.#token);
    const loaded = await settingsFrom(this.#source);
    const whole: Settings = { ...loaded.settings, cluster: { role: "front", tokenFile: this.#token.file } };
    const settings = withoutApplication(whole);
    const bundle = await pack(whole, loaded.files, this.#source.args);
    if (this.#pending) closeSync(this.#pending.bundle.contents);
    this.#pending = { settings, bundle };
    if (key) await this.#startHub(key, settings);
    return { ...loaded, settings };
  }

  /** The front's new workers wait meanwhile, so a failure on either side leaves both as they were. */
  async rollOut(settings: Settings): Promise<void> {
    const pending = this.#pending;
    if (pending?.settings !== settings || !this.#offered) return;
    const hub = this.#hub?.channel;
    if (!hub) throw new Error("the hub is not running, so minions cannot be reached; try again");
    const { manifest, contents } = pending.bundle;
    const { startTimeout, drainTimeout } = settings.workers;
    const timeout = Math.min(FETCH_TIMEOUT + 2 * startTimeout + drainTimeout, LONGEST_TIMER);
    pending.trial = await hub.ask("rollOut", { manifest, timeout }, native.duplicate(contents)).catch((error) => {
      throw error instanceof ChannelClosed ? new Error("the hub ended during the rollout") : error;
    });
    if (pending.trial.minions === 0) log.warn("no minion has joined, so none has tried the new version");
  }

  commit(settings: Settings): void {
    const pending = this.#pending;
    if (!pending) return;
    this.#pending = undefined;
    const { bundle, trial } = pending;
    if (pending.settings !== settings) {
      if (trial) this.#hub?.channel?.tell("rollBack", undefined);
      return closeSync(bundle.contents);
    }
    if (this.#offered) closeSync(this.#offered.bundle.contents);
    const since = Math.max(Date.now(), (trial?.latestStamp ?? 0) + 1);
    this.#offered = { bundle, since, isRolledOut: Boolean(trial?.minions) };
    this.#publish();
    log.info(`offering version ${shortVersion(bundle.version)}: ${bundle.summary}`, { version: bundle.version });
  }

  services(worker: Worker, local: Dispatcher): Dispatcher {
    return {
      ...local,
      joinCluster: () => this.#hub?.adopt(worker),
      metrics: async () => {
        const ofMinions = await this.#hub?.channel?.ask("metrics", undefined).catch(() => undefined);
        return `${await local.metrics?.(undefined)}${ofMinions ?? ""}`;
      },
    };
  }

  forward(signal: ForwardedSignal): void {
    this.#hub?.channel?.tell("relaySignal", { signal });
  }

  minions(): MinionStatus[] {
    return this.#hub?.channel ? this.#minions : [];
  }

  /** Minions then dial the successor's hub. Their links to this front's workers last while those drain. */
  handOver(): void {
    void this.stop();
  }

  async stop(): Promise<void> {
    this.listeners.retain([]);
    await this.#hub?.stop();
  }

  async #startHub(key: string, settings: Settings): Promise<void> {
    const at = "-b";
    const server = { name: "cluster", at, tls: true, bindings: [{ ...this.#address, at }] };
    const listeners = await this.listeners.open({ ...settings, servers: [server] });
    const plan = planAgent(settings, hubPolicy(secretsOf(settings)), built("processes", "hub"));
    this.#hub = this.#createHub(key, listeners, () => (this.#server.upgrade.predecessor?.minions ?? 0) > 0);
    await this.#hub.start(plan).catch((error) => {
      this.#hub = undefined;
      throw error;
    });
  }

  #createHub(key: string, listeners: readonly Listener[], expectsMinions: () => boolean): Agent {
    const port = native.localAddress((listeners[0] as Listener).fd)?.port;
    log.info(`listening for minions on ${this.#address.host} port ${port}`, { port });
    return new Agent({
      name: "hub",
      entry: "processes/hub/main.js",
      dispatcher: {
        minions: (minions) => {
          this.#minions = minions;
        },
        minionLog: ({ node, level, message, fields }) => log[level](message, { ...fields, node }),
      },
      brief: (hub) => {
        this.#minions = [];
        for (const { fd } of listeners)
          hub.tell(
            "openHub",
            { key, software: installation.version, expectsMinions: expectsMinions() },
            native.duplicate(fd),
          );
        this.#publish();
      },
    });
  }

  #publish(): void {
    if (!this.#offered) return;
    const { bundle, ...offer } = this.#offered;
    this.#hub?.channel?.tell("publish", { ...offer, manifest: bundle.manifest }, native.duplicate(bundle.contents));
  }
}

/** Leaves out the application, and the sandbox grants that only it needs. */
function withoutApplication(settings: Settings): Settings {
  const raw = settings.servers.flatMap(({ bindings }) => bindings).find(({ handler }) => handler);
  if (raw) {
    throw new SettingsError(
      raw.at,
      "a front runs no application code and forwards only HTTP, so bind takes no handler",
    );
  }
  const { modules, variables, pgsql, outbound, sandbox } = defaultSettings(settings.directory);
  const rules = settings.sandbox.rules.filter(({ errno }) => errno !== undefined);
  outbound.isStrict = settings.outbound.isStrict;
  return { ...settings, modules, variables, pgsql, outbound, sandbox: { ...sandbox, rules } };
}
