import { closeSync } from "node:fs";
import { log } from "../../../base/log.ts";
import type { ForwardedSignal } from "../../../base/signals.ts";
import { shortVersion } from "../../../ipc/cluster/manifest.ts";
import type { MinionStatus } from "../../../ipc/cluster/messages.ts";
import type { Dispatcher } from "../../../ipc/messages.ts";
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

/** A front's parent: it packs the application for minions, and starts workers that have none of it. */
export class Front implements ClusterNode {
  readonly #source: Source;
  readonly #address: Address;
  readonly #token: TokenSource;
  readonly listeners = new Listeners();
  #hub?: Agent;
  /** The bundle loaded last, kept until workers serve with its settings. */
  #pending?: { settings: Settings; bundle: Bundle };
  #bundle?: Bundle;
  #minions: MinionStatus[] = [];

  constructor(source: Source, address: Address, token: TokenSource) {
    this.#source = source;
    this.#address = address;
    this.#token = token;
  }

  async start({ upgrade }: NodeServer): Promise<LoadedSettings> {
    if (this.#token.file) createTokenIfMissing(this.#token.file);
    const key = keyFrom(this.#token);
    const loaded = await this.load();
    const { settings } = loaded;
    const at = "-b";
    const server = { name: "cluster", at, tls: true, bindings: [{ ...this.#address, at }] };
    const listeners = await this.listeners.open({ ...settings, servers: [server] });
    this.#hub = this.#createHub(key, listeners, () => (upgrade.predecessor?.minions ?? 0) > 0);
    await this.#hub.start(planAgent(settings, hubPolicy(secretsOf(settings)), built("processes", "hub")));
    return loaded;
  }

  async load(): Promise<LoadedSettings> {
    const loaded = await settingsFrom(this.#source);
    const whole: Settings = { ...loaded.settings, cluster: { role: "front", tokenFile: this.#token.file } };
    const settings = withoutApplication(whole);
    const bundle = await pack(whole, loaded.files, this.#source.args);
    if (this.#pending) closeSync(this.#pending.bundle.contents);
    this.#pending = { settings, bundle };
    return { ...loaded, settings };
  }

  /** Only now do minions hear of the bundle, so a reload that fails here changes nothing there. */
  commit(settings: Settings): void {
    if (this.#pending?.settings !== settings) return;
    const previous = this.#bundle;
    const { bundle } = this.#pending;
    this.#bundle = bundle;
    this.#pending = undefined;
    if (previous) closeSync(previous.contents);
    this.#publish(previous !== undefined);
    log.info(`offering version ${shortVersion(bundle.version)}: ${bundle.summary}`, { version: bundle.version });
  }

  services(worker: Worker, local: Dispatcher): Dispatcher {
    return { ...local, joinCluster: () => this.#hub?.adopt(worker) };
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
        this.#publish(false);
      },
    });
  }

  #publish(isRollout: boolean): void {
    if (!this.#bundle) return;
    const { manifest, contents } = this.#bundle;
    this.#hub?.channel?.tell("publish", { manifest, isRollout }, native.duplicate(contents));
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
