import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { ForwardedSignal } from "../../base/signals.ts";
import { within } from "../../base/timing.ts";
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
import { findReach } from "./audit/reach.ts";
import { Certificates } from "./certificates.ts";
import { Changes } from "./changes.ts";
import { readPeerTrust } from "./client-trust.ts";
import type { ClusterNode, NodeServer } from "./cluster/node.ts";
import { locate, type Source, settingsFrom } from "./configuration.ts";
import { Monitor } from "./control/monitor.ts";
import { openControlSocket } from "./control/socket.ts";
import { totals } from "./control/totals.ts";
import { Generation, type Summary } from "./generation.ts";
import { holdsKeyStore, moveKeyStore, warnOfStoreInRelease } from "./key-store-move.ts";
import { Keymgr } from "./keymgr.ts";
import { Listeners } from "./listeners.ts";
import { PidFile } from "./pid-file.ts";
import { draftSandboxes, planSandboxes } from "./sandboxes.ts";
import type { ServerLog } from "./server-log.ts";
import type { ServiceManager } from "./service-manager.ts";
import { readSiteFiles } from "./site-files.ts";
import { InstalledCode } from "./upgrade/installed-code.ts";
import type { Predecessor } from "./upgrade/predecessor.ts";
import type { Outgoing } from "./upgrade/successor.ts";
import type { Upgrade } from "./upgrade/upgrade.ts";
import type { Worker } from "./worker.ts";
import { type Fleet, workerServices } from "./worker-services.ts";

/** Whether a reload starts an app of this name anew. */
type Restarts = (app: string) => boolean;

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
  readonly #host = inspectHost();
  readonly #listeners = new Listeners();
  readonly #accessLogs = new AccessLogs();
  readonly #apps = new Apps();
  readonly #pidFile = new PidFile();
  readonly #changes = new Changes();
  readonly #keymgr = new Keymgr(() =>
    this.#changes.make("restarting keymgr", async () => {
      if (await this.#keymgr.revive()) await this.#recoverKeymgr();
    }),
  );
  readonly #certificates = new Certificates(this.#keymgr, {
    schedule: (name, change) => this.#changes.make(name, change),
    reload: () => this.#refreshCertificates(),
  });
  /** The one that serves, one that may be starting, and any that still drain. */
  readonly #generations = new Set<Generation>();
  readonly #stopped = Promise.withResolvers<number | "handed over">();
  readonly #fleet: Fleet = {
    generations: () => [...this.#generations],
    serving: () => this.#current?.generation,
    stop: (status, reason) => this.stop(status, reason),
  };
  readonly #monitor: Monitor;
  readonly #services: (worker: Worker) => Dispatcher;
  #current?: { generation: Generation; loaded: LoadedSettings };
  #onReady?: (summary: Summary) => void;
  #location: Location;
  /** It takes no more clients, since it stops or has handed over. */
  #stopping = false;
  #isTerminating = false;

  constructor({ source, log: serverLog, upgrade, manager, node }: ServerSetup) {
    this.#upgrade = upgrade;
    this.#manager = manager;
    this.#source = source;
    this.#serverLog = serverLog;
    this.#node = node;
    this.#location = locate(source);
    this.#monitor = new Monitor({
      ...this.#fleet,
      locations: () => ({ current: this.#location, next: locate(source) }),
      upgrade,
      keymgr: this.#keymgr,
      apps: this.#apps,
      certificates: this.#certificates,
      node,
    });
    const local = workerServices(this.#fleet, this.#monitor);
    this.#services = node ? (worker) => node.services(worker, local(worker)) : local;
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
      if (loaded.digest === this.#current?.loaded.digest) log.info("the configuration's content is unchanged");
      await this.#deployRelease(loaded, () => !keepsApps);
    });
  }

  /** Starts one app anew, as its block is written now. */
  reloadApp(name: string): Promise<void> {
    return this.#countedReload(`reload of app ${name}`, async () => {
      const current = this.#current;
      this.#requireNoCluster("--app");
      if (!current) throw new Error("the server has not started");
      const loaded = withAppFrom(await settingsFrom(this.#source), name, current.loaded);
      const { apps } = draftSandboxes(loaded, this.#host);
      const rollout = this.#apps.rollOut(this.#apps.outdated(apps, (each) => each === name));
      try {
        await rollout.start();
        await rollout.commit();
      } catch (error) {
        await rollout.abort();
        throw error;
      }
      current.loaded = loaded;
      log.info(`app ${name} reloaded`);
    });
  }

  /** Also reopens the logs and reads the secrets. Resolves with an error for each certificate or secret that stays old. */
  reloadCertificates(): Promise<string[]> {
    this.#reopenLogs();
    return this.#changes.make("certificate reload", async () => {
      const holders = [...this.#generations, ...this.#apps.generations];
      const failures = await Promise.all(holders.map(({ egress }) => egress.reloadSecrets()));
      return [...new Set(failures.flat()), ...(await this.#refreshCertificates())];
    });
  }

  /** Resolves once the new code serves. */
  upgrade(): Promise<void> {
    return this.#changes.make("upgrade", async () => {
      const old = this.#current?.loaded.settings;
      const isMoving = old && !isDeepStrictEqual(locate(this.#source), this.#location) && holdsKeyStore(old);
      const next = isMoving && (await settingsFrom(this.#source)).settings;
      const moveBack = next && moveKeyStore(old, next, this.#settingsInUse());
      await this.#upgrade.begin(this.#outgoing()).catch((error) => {
        if (moveBack) moveBack();
        throw error;
      });
    });
  }

  forward(signal: ForwardedSignal): void {
    for (const generation of this.#generations) generation.tell("signal", { signal });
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
    this.#accessLogs.reopen();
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
    this.#manager.addSocketsTo(this.#listeners);
    await upgrade.predecessor?.inherit(this.#outgoing().listeners);
    // Should the start fail now, the stand-in serves on, and a reload tries again.
    if (upgrade.isSuccessor && !upgrade.isStandIn) await this.#openControlSocket();
    const loaded = await (this.#node?.start(this.#forNode()) ?? settingsFrom(this.#source));
    if (loaded) this.#serverLog.configure(loaded.settings);
    if (!upgrade.isSuccessor) await this.#openControlSocket();
    if (loaded && this.#source.startDirectory) warnOfStoreInRelease(loaded.settings, this.#source.startDirectory);
    if (loaded) await this.#deploy(loaded, "ready", () => true);
  }

  async #failToStart(error: unknown): Promise<void> {
    if (this.#stopping) return;
    this.#upgrade.noteFailure(error);
    if (this.#upgrade.predecessor && !this.#upgrade.isStandIn) throw error;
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
      reach: () => findReach(this.#current?.generation, this.#apps.current.values()),
    });
  }

  #forNode(): NodeServer {
    return {
      ...this.#fleet,
      upgrade: this.#upgrade,
      isStopping: () => this.#stopping,
      metrics: () => this.#monitor.metrics(),
      reload: () => this.reload(),
      forward: (signal) => this.forward(signal),
    };
  }

  #outgoing(): Outgoing {
    return {
      listeners: { server: this.#listeners, cluster: this.#node?.listeners },
      running: () => ({
        apps: [...this.#apps.current.values()].map(({ plan: { app } }) => ({ name: app.name, overlap: app.overlap })),
        minions: this.#node?.minions?.().length ?? 0,
      }),
      prepareReload: async () => this.#current?.generation.prepareReload() ?? new Map(),
      cancelReload: () => this.#current?.generation.tell("cancelReload", undefined),
      retire: async (apps) => {
        log.info("handing over, and draining");
        this.#node?.handOver?.();
        const drained = this.#shutDown("hand over");
        drained.then(() => this.#isTerminating || this.#stopped.resolve("handed over"));
        if (apps.length > 0) await within(drained, LAST_REQUESTS).then(() => this.#apps.retire(apps));
      },
    };
  }

  /** For workers that already serve. `waiting` are the apps that cannot run beside the predecessor's. */
  async #takeOver(predecessor: Predecessor, waiting: readonly AppPlan[]): Promise<void> {
    await predecessor.retire(waiting.map(({ app }) => app.name));
    const rollout = this.#apps.rollOut(waiting, true);
    // There is no way back by now, so one that fails is tried again like any that dies.
    await rollout.start().catch((error) => log.error(messageOf(error)));
    await rollout.commit();
    this.#upgrade.noteTakeOver();
    if (!this.#upgrade.isStandIn) return;
    this.#upgrade
      .awaitParent(this.#outgoing())
      .then((hasReturned) => (hasReturned ? undefined : this.stop(1, "the parent has gone")));
  }

  #settingsInUse(): Settings[] {
    return [...this.#generations].map(({ settings }) => settings);
  }

  /** The settings may come from another directory than the last ones, and keymgr's store then goes with them. */
  async #deployRelease(loaded: LoadedSettings, restarts: Restarts): Promise<void> {
    const location = locate(this.#source);
    const old = this.#current?.loaded;
    const moveBack = old && moveKeyStore(old.settings, loaded.settings, this.#settingsInUse());
    try {
      await this.#deploy(loaded, old ? "reloaded" : "ready", restarts);
    } catch (error) {
      // The next start will be in the new directory.
      if (!moveBack || this.#stopping) throw error;
      moveBack();
      log.info("moved keymgr's store back");
      if (await this.#keymgr.ensure(planSandboxes(old, this.#host).keymgr)) await this.#recoverKeymgr();
      throw error;
    }
    this.#location = location;
  }

  /** Starts a generation, and only once it serves, drains the last. A failure leaves the last one serving. */
  async #deploy(loaded: LoadedSettings, announcement: string, restarts: Restarts): Promise<void> {
    const { settings } = loaded;
    for (const notice of loaded.notices) log.warn(notice);
    const previous = this.#current?.generation;
    const { predecessor, isStandIn } = this.#upgrade;
    const pidFile = isStandIn ? undefined : settings.pidFile;
    let generation: Generation | undefined;
    let rollout: Rollout | undefined;
    try {
      this.#pidFile.requireVacant(pidFile);
      readPeerTrust(settings);
      readSiteFiles(settings);
      const plans = planSandboxes(loaded, this.#host);
      const listeners = await this.#listeners.open(settings);
      this.#accessLogs.open(settings);
      if (await this.#keymgr.ensure(plans.keymgr)) await this.#recoverKeymgr();
      const credentials = await this.#certificates.load(settings, plans.acme);
      const waiting = plans.apps.filter(({ app }) => predecessor?.blocks(app));
      const starting = this.#apps.outdated(plans.apps, restarts).filter((plan) => !waiting.includes(plan));
      this.#apps.hold(waiting);
      rollout = this.#apps.rollOut(starting, !previous && !predecessor && !this.#node);
      await rollout.start();
      const states = await (previous ?? predecessor)?.prepareReload();
      if (this.#stopping) throw new Error("the server is stopping");
      generation = new Generation({
        settings,
        plan: plans.worker,
        listeners,
        credentials,
        keymgr: this.#keymgr,
        apps: this.#apps,
        accessLogs: this.#accessLogs,
        args: settings.cluster?.args ?? this.#source.args,
        services: this.#services,
        terminate: (reason) => this.stop(1, reason),
      });
      this.#generations.add(generation);
      await generation.start(states);
      await this.#node?.rollOut?.(settings);
      this.#serverLog.configure(settings);
      this.#pidFile.moveTo(pidFile);
      await rollout.commit();
      await generation.serve();

      this.#current = { generation, loaded };
      if (previous) await this.#retire(previous, settings.workers.drainTimeout);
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
    if (!previous) this.#onReady?.(generation.summary);
  }

  /** Resolves once the generation accepts no more. Its workers exit later, once they have drained. */
  async #retire(generation: Generation, timeout: number): Promise<void> {
    await generation.drain(timeout);
    generation.ended.then(() => {
      this.#generations.delete(generation);
      const inUse = this.#settingsInUse();
      this.#accessLogs.retain(inUse);
      if (!this.#stopping) this.#apps.retain(inUse);
    });
  }

  #releaseUnused(): void {
    const serving = this.#stopping ? undefined : this.#current?.generation;
    if (!this.#upgrade.predecessor) this.#listeners.retain(serving?.listeners ?? [], this.#upgrade.sharesSockets);
    if (!serving) return;
    this.#certificates.commit(serving);
    this.#node?.commit(serving.settings);
  }

  async #refreshCertificates(): Promise<string[]> {
    if (!this.#current) return [];
    const { generation, loaded } = this.#current;
    // Landlock's rules cannot be taken back, so whoever could read a new key is replaced before it is used.
    const secrets = secretsOf(loaded.settings);
    const isExposed = secrets.some((secret) => generation.exposes(secret));
    if (isExposed) log.warn("a key has moved to where the workers can read it, so they are being replaced");
    if (isExposed || this.#apps.generations.some((app) => secrets.some((secret) => app.exposes(secret)))) {
      await this.#deploy(loaded, "certificates reloaded", () => false);
      return [];
    }
    const failures = await this.#certificates.refresh(generation);
    log.info(failures.length === 0 ? "certificates reloaded" : `certificates reloaded, except for ${failures.length}`);
    return failures;
  }

  /** A new keymgr knows no keys and no workers. */
  async #recoverKeymgr(): Promise<void> {
    if (!this.#current) return;
    try {
      await this.#refreshCertificates();
    } finally {
      for (const generation of this.#generations) generation.linkToKeymgr();
    }
  }

  async #shutDown(purpose: "stop" | "hand over"): Promise<void> {
    const isStop = purpose === "stop";
    this.#stopping = true;
    this.#changes.close();
    this.#listeners.retain([], this.#upgrade.sharesSockets);
    // At once, because a challenge that begins now could only fail.
    const ordersStopped = this.#certificates.stop();
    const stopTimeout = this.#current?.loaded.settings.workers.stopTimeout ?? 0;
    const deadline = performance.now() + stopTimeout;
    await Promise.all(
      [...this.#generations].map(async (generation) => {
        const { workers } = (this.#current?.generation ?? generation).settings;
        await generation.drain(isStop ? workers.stopTimeout : workers.drainTimeout, isStop);
        await generation.ended;
      }),
    );
    await this.#apps.stop(isStop ? deadline - performance.now() : stopTimeout);
    await Promise.all([ordersStopped, this.#node?.stop()]);
    // Last, because a draining worker may still have handshakes to finish.
    await this.#keymgr.stop();
    this.#accessLogs.retain([]);
    if (isStop) this.#pidFile.remove();
  }
}
