import { log } from "../../base/log.ts";
import type { ForwardedSignal } from "../../base/signals.ts";
import { within } from "../../base/timing.ts";
import { findReach } from "./audit/reach.ts";
import { Changes } from "./changes.ts";
import type { ClusterNode, NodeServer } from "./cluster/node.ts";
import { locate, type Source, settingsFrom } from "./configuration.ts";
import { Monitor } from "./control/monitor.ts";
import { openControlSocket } from "./control/socket.ts";
import { totals } from "./control/totals.ts";
import { Deployment } from "./deployment.ts";
import type { Summary } from "./generation.ts";
import { warnOfStoreInRelease } from "./key-store-move.ts";
import type { ServerLog } from "./server-log.ts";
import type { ServiceManager } from "./service-manager.ts";
import { InstalledCode } from "./upgrade/installed-code.ts";
import type { Outgoing } from "./upgrade/successor.ts";
import type { Upgrade } from "./upgrade/upgrade.ts";
import { type Fleet, workerServices } from "./worker-services.ts";

/** After this, draining workers begin no further request, so an app can stop while they finish other sites' requests. */
const LAST_REQUESTS = 2000;

export interface ServerSetup {
  source: Source;
  log: ServerLog;
  upgrade: Upgrade;
  manager: ServiceManager;
  node?: ClusterNode;
}

/** Starts, reloads, hands over and stops the server. */
export class Server {
  readonly #source: Source;
  readonly #serverLog: ServerLog;
  readonly #node: ClusterNode | undefined;
  readonly #upgrade: Upgrade;
  readonly #manager: ServiceManager;
  readonly #installedCode = new InstalledCode();
  readonly #changes = new Changes();
  readonly #deployment: Deployment;
  readonly #stopped = Promise.withResolvers<number | "handed over">();
  readonly #fleet: Fleet = {
    generations: () => this.#deployment.generations,
    serving: () => this.#deployment.serving,
    stop: (status, reason) => this.stop(status, reason),
  };
  readonly #monitor: Monitor;
  #onReady?: (summary: Summary) => void;
  #isTerminating = false;

  constructor({ source, log: serverLog, upgrade, manager, node }: ServerSetup) {
    this.#upgrade = upgrade;
    this.#manager = manager;
    this.#source = source;
    this.#serverLog = serverLog;
    this.#node = node;
    const deployment = new Deployment({
      source,
      log: serverLog,
      upgrade,
      node,
      changes: this.#changes,
      services: (worker) => node?.services(worker, local(worker)) ?? local(worker),
      onReady: (summary) => this.#announce(summary),
      stop: this.#fleet.stop,
    });
    this.#deployment = deployment;
    this.#monitor = new Monitor({
      ...this.#fleet,
      locations: () => ({ current: deployment.location, next: locate(source) }),
      upgrade,
      keymgr: deployment.keymgr,
      apps: deployment.apps,
      certificates: deployment.certificates,
      node,
    });
    const local = workerServices(this.#fleet, this.#monitor);
  }

  /** `onReady` is called when the first workers serve. A minion's do so only after its start, once it has joined. */
  run(onReady: (summary: Summary) => void): Promise<number | "handed over"> {
    this.#onReady = onReady;
    this.#changes.make("start", () => this.#start().catch((error) => this.#failToStart(error)));
    return this.#stopped.promise;
  }

  /** A failure is logged, so callers may ignore the result. */
  reload(keepsApps: boolean = false): Promise<void> {
    return this.#countedReload(keepsApps ? "reload of all but the apps" : "reload", async () => {
      if (keepsApps) this.#requireNoCluster("--keep-apps");
      this.#reopenLogs();
      const loaded = await (this.#node?.load() ?? settingsFrom(this.#source));
      if (loaded.digest === this.#deployment.loaded?.digest) log.info("the configuration's content is unchanged");
      await this.#deployment.deployRelease(loaded, () => !keepsApps);
    });
  }

  /** Starts one app anew, as its block is written now. */
  reloadApp(name: string): Promise<void> {
    return this.#countedReload(`reload of app ${name}`, async () => {
      this.#requireNoCluster("--app");
      await this.#deployment.deployApp(name, await settingsFrom(this.#source));
      log.info(`app ${name} reloaded`);
    });
  }

  /** Also reopens the logs and reads the secrets. Resolves with an error for each certificate or secret that stays old. */
  reloadCertificates(): Promise<string[]> {
    this.#reopenLogs();
    return this.#changes.make("certificate reload", async () => [
      ...(await this.#deployment.refreshSecrets()),
      ...(await this.#deployment.refreshCertificates()),
    ]);
  }

  /** Resolves once the new code serves. */
  upgrade(): Promise<void> {
    return this.#changes.make("upgrade", async () => {
      const moveBack = await this.#deployment.moveKeyStoreAhead();
      await this.#upgrade.begin(this.#outgoing()).catch((error) => {
        moveBack?.();
        throw error;
      });
    });
  }

  forward(signal: ForwardedSignal): void {
    for (const generation of this.#deployment.generations) generation.tell("signal", { signal });
    this.#node?.forward?.(signal);
  }

  async stop(status: number, reason: string): Promise<void> {
    if (this.#isTerminating) return;
    this.#isTerminating = true;
    log.info(`stopping: ${reason}`);
    this.#manager.notify("STOPPING");
    await Promise.all([this.#shutDown("stop"), this.#upgrade.stop()]);
    log.info("stopped");
    this.#stopped.resolve(status);
  }

  #requireNoCluster(flag: string): void {
    if (this.#node) throw new Error(`a cluster's apps are reloaded with all else; reload the front without ${flag}`);
  }

  #reopenLogs(): void {
    this.#serverLog.reopen();
    this.#deployment.accessLogs.reopen();
  }

  #countedReload(name: string, change: () => Promise<void>): Promise<void> {
    return this.#changes.make(name, async () => {
      try {
        await this.#installedCode.requireUnchanged();
        await change();
        totals.reloads++;
      } catch (error) {
        totals.failedReloads++;
        // A minion starts by a reload.
        if (this.#upgrade.predecessor) await this.#failToStart(error);
        throw error;
      }
    });
  }

  async #start(): Promise<void> {
    const upgrade = this.#upgrade;
    this.#manager.addSocketsTo(this.#deployment.listeners);
    await upgrade.predecessor?.inherit(this.#outgoing().listeners);
    // Should the start fail now, the stand-in serves on, and a reload tries again.
    if (upgrade.isSuccessor && !upgrade.isStandIn) await this.#openControlSocket();
    const loaded = await (this.#node?.start(this.#forNode()) ?? settingsFrom(this.#source));
    if (loaded) this.#serverLog.configure(loaded.settings);
    if (!upgrade.isSuccessor) await this.#openControlSocket();
    if (loaded && this.#source.startDirectory) warnOfStoreInRelease(loaded.settings, this.#source.startDirectory);
    if (loaded) await this.#deployment.deploy(loaded, "ready", () => true);
  }

  async #failToStart(error: unknown): Promise<void> {
    if (this.#isTerminating) return;
    this.#upgrade.noteFailure(error);
    const { predecessor, isStandIn } = this.#upgrade;
    if (predecessor && !isStandIn) {
      // A parent that lived on with nothing to serve would keep its service manager from restarting it.
      predecessor.ended.then(() => {
        if (!this.#deployment.serving) this.stop(1, "the stand-in has gone");
      });
      throw error;
    }
    this.#isTerminating = true;
    await this.#shutDown("stop");
    this.#stopped.reject(error);
  }

  #openControlSocket(): Promise<void> {
    return openControlSocket({
      upgrade: () => this.upgrade(),
      status: () => this.#monitor.status(),
      reload: () => this.reload(),
      reloadKeepingApps: () => this.reload(true),
      reloadApp: (name) => this.reloadApp(name),
      reloadCertificates: () => this.reloadCertificates(),
      reach: () => findReach(this.#deployment.serving, this.#deployment.apps.current.values()),
    });
  }

  #forNode(): NodeServer {
    return {
      ...this.#fleet,
      upgrade: this.#upgrade,
      isStopping: () => this.#deployment.isStopping,
      metrics: () => this.#monitor.metrics(),
      reload: () => this.reload(),
      forward: (signal) => this.forward(signal),
    };
  }

  #outgoing(): Outgoing {
    return {
      listeners: { server: this.#deployment.listeners, cluster: this.#node?.listeners },
      running: () => ({
        apps: [...this.#deployment.apps.current.values()].map(({ plan: { app } }) => ({
          name: app.name,
          overlap: app.overlap,
        })),
        minions: this.#node?.minions?.().length ?? 0,
      }),
      prepareReload: async () => this.#deployment.serving?.prepareReload() ?? new Map(),
      cancelReload: () => this.#deployment.serving?.tell("cancelReload", undefined),
      retire: async (apps) => {
        log.info("handing over, and draining");
        this.#node?.handOver?.();
        const drained = this.#shutDown("hand over");
        drained.then(() => this.#isTerminating || this.#stopped.resolve("handed over"));
        if (apps.length > 0) await within(drained, LAST_REQUESTS).then(() => this.#deployment.apps.retire(apps));
      },
    };
  }

  #announce(summary: Summary): void {
    this.#onReady?.(summary);
    if (!this.#upgrade.isStandIn) return;
    this.#upgrade.awaitParent(this.#outgoing()).then((hasReturned) => {
      if (!hasReturned) this.stop(1, "the parent has gone");
    });
  }

  #shutDown(purpose: "stop" | "hand over"): Promise<void> {
    this.#changes.close(purpose === "stop" ? "the server is stopping" : "an upgrade is under way; try again after it");
    return this.#deployment.shutDown(purpose);
  }
}
