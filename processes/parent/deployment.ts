import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { Location } from "../../ipc/control.ts";
import type { Dispatcher } from "../../ipc/messages.ts";
import { manifest } from "../../native/installation.ts";
import { inspectHost } from "../../sandbox/host.ts";
import { secretsOf } from "../../sandbox/secrets.ts";
import type { LoadedSettings } from "../../settings/load.ts";
import type { Settings } from "../../settings/model.ts";
import { AccessLogs } from "./access-logs.ts";
import { Apps, type Rollout } from "./apps/apps.ts";
import { type AppPlan, withAppFrom } from "./apps/plan.ts";
import { Certificates } from "./certificates.ts";
import type { Changes } from "./changes.ts";
import { readPeerTrust } from "./client-trust.ts";
import type { ClusterNode } from "./cluster/node.ts";
import { locate, type Source, settingsFrom } from "./configuration.ts";
import { Generation, type Summary } from "./generation.ts";
import { holdsKeyStore, moveKeyStore } from "./key-store-move.ts";
import { Keymgr } from "./keymgr.ts";
import { Listeners } from "./listeners.ts";
import { PidFile } from "./pid-file.ts";
import { draftSandboxes, planSandboxes } from "./sandboxes.ts";
import type { ServerLog } from "./server-log.ts";
import { readSiteFiles } from "./site-files.ts";
import type { Predecessor } from "./upgrade/predecessor.ts";
import type { Upgrade } from "./upgrade/upgrade.ts";
import type { Worker } from "./worker.ts";

/** Whether a reload starts an app of this name anew. */
type Restarts = (app: string) => boolean;

export interface DeploymentSetup {
  source: Source;
  log: ServerLog;
  upgrade: Upgrade;
  node?: ClusterNode;
  changes: Changes;
  services(worker: Worker): Dispatcher;
  /** Called when the first workers serve. */
  onReady(summary: Summary): void;
  stop(status: number, reason: string): void;
}

/** All that runs for the settings: sockets, logs and children. It moves them to new settings, wholly or not at all. */
export class Deployment {
  readonly listeners: Listeners = new Listeners();
  readonly accessLogs: AccessLogs = new AccessLogs();
  readonly apps: Apps = new Apps();
  readonly keymgr: Keymgr = new Keymgr(() =>
    this.#setup.changes.make("restarting keymgr", async () => {
      if (await this.keymgr.revive()) await this.#recoverKeymgr();
    }),
  );
  readonly certificates: Certificates = new Certificates(this.keymgr, {
    schedule: (name, change) => this.#setup.changes.make(name, change),
    reload: () => this.refreshCertificates(),
  });
  readonly #setup: DeploymentSetup;
  readonly #host = inspectHost();
  readonly #pidFile = new PidFile();
  readonly #generations = new Set<Generation>();
  #current?: { generation: Generation; loaded: LoadedSettings };
  #location: Location;
  /** It takes no more clients, since it stops or has handed over. */
  #stopping = false;

  constructor(setup: DeploymentSetup) {
    this.#setup = setup;
    this.#location = locate(setup.source);
  }

  /** The one that serves, one that may be starting, and any that still drain. */
  get generations(): Generation[] {
    return [...this.#generations];
  }

  get serving(): Generation | undefined {
    return this.#current?.generation;
  }

  /** What serves. */
  get loaded(): LoadedSettings | undefined {
    return this.#current?.loaded;
  }

  get isStopping(): boolean {
    return this.#stopping;
  }

  get location(): Location {
    return this.#location;
  }

  /** Starts one app anew, as `fresh` has its block. */
  async deployApp(name: string, fresh: LoadedSettings): Promise<void> {
    const current = this.#current;
    if (!current) throw new Error("the server has not started");
    const loaded = withAppFrom(fresh, name, current.loaded);
    const { apps } = draftSandboxes(loaded, this.#host);
    const rollout = this.apps.rollOut(this.apps.outdated(apps, (each) => each === name));
    try {
      await rollout.start();
      await rollout.commit();
    } catch (error) {
      await rollout.abort();
      throw error;
    }
    current.loaded = loaded;
  }

  /** For an upgrade into another release's directory. Resolves with a function that undoes it, if the store moved. */
  async moveKeyStoreAhead(): Promise<(() => void) | undefined> {
    const { source } = this.#setup;
    const old = this.loaded?.settings;
    if (!old || isDeepStrictEqual(locate(source), this.#location) || !holdsKeyStore(old)) return undefined;
    return moveKeyStore(old, (await settingsFrom(source)).settings, this.#settingsInUse());
  }

  /** The settings may come from another directory than the last ones, and keymgr's store then goes with them. */
  async deployRelease(loaded: LoadedSettings, restarts: Restarts): Promise<void> {
    const location = locate(this.#setup.source);
    const old = this.#current?.loaded;
    const moveBack = old && moveKeyStore(old.settings, loaded.settings, this.#settingsInUse());
    try {
      await this.deploy(loaded, old ? "reloaded" : "ready", restarts);
    } catch (error) {
      // The next start will be in the new directory.
      if (!moveBack || this.#stopping) throw error;
      moveBack();
      log.info("moved keymgr's store back");
      if (await this.keymgr.ensure(planSandboxes(old, this.#host).keymgr)) await this.#recoverKeymgr();
      throw error;
    }
    this.#location = location;
  }

  /** Starts a generation, and only once it serves, drains the last. A failure leaves the last one serving. */
  async deploy(loaded: LoadedSettings, announcement: string, restarts: Restarts): Promise<void> {
    const { settings } = loaded;
    for (const notice of loaded.notices) log.warn(notice);
    const previous = this.#current?.generation;
    const { predecessor, isStandIn } = this.#setup.upgrade;
    const pidFile = isStandIn ? undefined : settings.pidFile;
    let generation: Generation | undefined;
    let rollout: Rollout | undefined;
    try {
      this.#pidFile.requireVacant(pidFile);
      readPeerTrust(settings);
      readSiteFiles(settings);
      const plans = planSandboxes(loaded, this.#host);
      const listeners = await this.listeners.open(settings);
      this.accessLogs.open(settings);
      if (await this.keymgr.ensure(plans.keymgr)) await this.#recoverKeymgr();
      const credentials = await this.certificates.load(settings, plans.acme);
      const waiting = plans.apps.filter(({ app }) => predecessor?.blocks(app));
      const starting = this.apps.outdated(plans.apps, restarts).filter((plan) => !waiting.includes(plan));
      this.apps.hold(waiting);
      rollout = this.apps.rollOut(starting, !previous && !predecessor && !this.#setup.node);
      await rollout.start();
      const states = await (previous ?? predecessor)?.prepareReload();
      if (this.#stopping) throw new Error("the server is stopping");
      generation = new Generation({
        settings,
        plan: plans.worker,
        listeners,
        credentials,
        keymgr: this.keymgr,
        apps: this.apps,
        accessLogs: this.accessLogs,
        args: settings.cluster?.args ?? this.#setup.source.args,
        services: this.#setup.services,
        terminate: (reason) => this.#setup.stop(1, reason),
      });
      this.#generations.add(generation);
      await generation.start(states);
      await this.#setup.node?.rollOut?.(settings);
      this.#setup.log.configure(settings);
      this.#pidFile.moveTo(pidFile);
      await rollout.commit();
      await generation.serve();

      this.#current = { generation, loaded };
      if (previous) await this.#succeed(previous, settings);
      if (predecessor) await this.#takeOver(predecessor, waiting);
      for (const url of new Set(listeners.map((listener) => listener.url))) log.info(`listening on ${url}`);
    } catch (error) {
      previous?.tell("cancelReload", undefined);
      await Promise.all([generation && this.#retire(generation, settings.workers.drainTimeout), rollout?.abort()]);
      throw error;
    } finally {
      this.#releaseUnused();
    }
    log.info(
      predecessor ? `${isStandIn ? "a stand-in serves" : "upgraded to"} ${manifest.version}` : announcement,
      generation.summary,
    );
    if (!previous) this.#setup.onReady(generation.summary);
  }

  /** Resolves with an error for each secret that keeps its old value. */
  async refreshSecrets(): Promise<string[]> {
    const holders = [...this.#generations, ...this.apps.generations];
    return [...new Set((await Promise.all(holders.map(({ egress }) => egress.reloadSecrets()))).flat())];
  }

  async refreshCertificates(): Promise<string[]> {
    if (!this.#current) return [];
    const { generation, loaded } = this.#current;
    // Landlock's rules cannot be taken back, so whoever could read a new key is replaced before it is used.
    const secrets = secretsOf(loaded.settings);
    const isExposed = secrets.some((secret) => generation.exposes(secret));
    if (isExposed) log.warn("a key has moved to where the workers can read it, so they are being replaced");
    if (isExposed || this.apps.generations.some((app) => secrets.some((secret) => app.exposes(secret)))) {
      await this.deploy(loaded, "certificates reloaded", () => false);
      return [];
    }
    const failures = await this.certificates.refresh(generation);
    log.info(failures.length === 0 ? "certificates reloaded" : `certificates reloaded, except for ${failures.length}`);
    return failures;
  }

  async shutDown(purpose: "stop" | "hand over"): Promise<void> {
    const isStop = purpose === "stop";
    this.#stopping = true;
    this.listeners.retain([], this.#setup.upgrade.sharesSockets);
    // At once, because a challenge that begins now could only fail.
    const ordersStopped = this.certificates.stop();
    const stopTimeout = this.#current?.loaded.settings.workers.stopTimeout ?? 0;
    const deadline = performance.now() + stopTimeout;
    await Promise.all(
      [...this.#generations].map(async (generation) => {
        const { workers } = (this.#current?.generation ?? generation).settings;
        await generation.drain(isStop ? workers.stopTimeout : workers.drainTimeout, isStop);
        await generation.ended;
      }),
    );
    await this.apps.stop(isStop ? deadline - performance.now() : stopTimeout);
    await Promise.all([ordersStopped, this.#setup.node?.stop()]);
    // Last, because a draining worker may still have handshakes to finish.
    await this.keymgr.stop();
    this.accessLogs.retain([]);
    if (isStop) this.#pidFile.remove();
  }

  /** For workers that already serve. `waiting` are the apps that cannot run beside the predecessor's. */
  async #takeOver(predecessor: Predecessor, waiting: readonly AppPlan[]): Promise<void> {
    await predecessor.retire(waiting.map(({ app }) => app.name));
    const rollout = this.apps.rollOut(waiting, true);
    // There is no way back by now, so one that fails is tried again like any that dies.
    await rollout.start().catch((error) => log.error(messageOf(error)));
    await rollout.commit();
    this.#setup.upgrade.noteTakeOver();
  }

  async #succeed(previous: Generation, next: Settings): Promise<void> {
    const retire = (): Promise<void> => this.#retire(previous, next.workers.drainTimeout);
    const overlap = this.#setup.node?.overlapOf?.(previous.settings, next);
    if (overlap) setTimeout(() => this.#stopping || retire(), overlap);
    else await retire();
  }

  /** Resolves once the generation accepts no more. Its workers exit later, once they have drained. */
  async #retire(generation: Generation, timeout: number): Promise<void> {
    await generation.drain(timeout);
    generation.ended.then(() => {
      this.#generations.delete(generation);
      const inUse = this.#settingsInUse();
      this.accessLogs.retain(inUse);
      if (!this.#stopping) this.apps.retain(inUse);
    });
  }

  #releaseUnused(): void {
    const serving = this.#stopping ? undefined : this.#current?.generation;
    if (!this.#setup.upgrade.predecessor)
      this.listeners.retain(serving?.listeners ?? [], this.#setup.upgrade.sharesSockets);
    if (!serving) return;
    this.certificates.commit(serving);
    this.#setup.node?.commit(serving.settings);
  }

  /** A new keymgr knows no keys and no workers. */
  async #recoverKeymgr(): Promise<void> {
    if (!this.#current) return;
    try {
      await this.refreshCertificates();
    } finally {
      for (const generation of this.#generations) generation.linkToKeymgr();
    }
  }

  #settingsInUse(): Settings[] {
    return [...this.#generations].map(({ settings }) => settings);
  }
}
