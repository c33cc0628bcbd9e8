import { log } from "../../base/log.ts";
import type { ForwardedSignal } from "../../base/signals.ts";
import type { Location } from "../../ipc/control.ts";
import type { Dispatcher } from "../../ipc/messages.ts";
import { inspectHost } from "../../sandbox/host.ts";
import { secretsOf } from "../../sandbox/secrets.ts";
import type { LoadedSettings } from "../../settings/load.ts";
import { AccessLogs } from "./access-logs.ts";
import { Apps, type Rollout } from "./apps/apps.ts";
import { withAppFrom } from "./apps/plan.ts";
import { findReach } from "./audit/reach.ts";
import { Certificates } from "./certificates.ts";
import { Changes } from "./changes.ts";
import { readPeerTrust } from "./client-trust.ts";
import type { ClusterNode } from "./cluster/node.ts";
import { locate, type Source, settingsFrom } from "./configuration.ts";
import { Monitor } from "./control/monitor.ts";
import { openControlSocket } from "./control/socket.ts";
import { totals } from "./control/totals.ts";
import { Generation, type Summary } from "./generation.ts";
import { moveKeyStore, warnOfStoreInRelease } from "./key-store-move.ts";
import { Keymgr } from "./keymgr.ts";
import { Listeners } from "./listeners.ts";
import { PidFile } from "./pid-file.ts";
import { draftSandboxes, planSandboxes } from "./sandboxes.ts";
import type { ServerLog } from "./server-log.ts";
import { readSiteFiles } from "./site-files.ts";
import type { Worker } from "./worker.ts";
import { type Fleet, workerServices } from "./worker-services.ts";

/** Whether a reload starts an app of this name anew. */
type Restarts = (app: string) => boolean;

/** Starts, reloads and stops the server. */
export class Server {
  readonly #source: Source;
  readonly #serverLog: ServerLog;
  readonly #node: ClusterNode | undefined;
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
  readonly #stopped = Promise.withResolvers<number>();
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
  #stopping = false;

  constructor(source: Source, serverLog: ServerLog, node?: ClusterNode) {
    this.#source = source;
    this.#serverLog = serverLog;
    this.#node = node;
    this.#location = locate(source);
    this.#monitor = new Monitor({
      ...this.#fleet,
      locations: () => ({ current: this.#location, next: locate(source) }),
      keymgr: this.#keymgr,
      apps: this.#apps,
      certificates: this.#certificates,
      node,
    });
    const local = workerServices(this.#fleet, this.#monitor);
    this.#services = node ? (worker) => node.services(worker, local(worker)) : local;
  }

  /** `onReady` is called when the first workers serve. A minion's do so only after its start, once it has joined. */
  run(onReady?: (summary: Summary) => void): Promise<number> {
    this.#onReady = onReady;
    this.#changes.make("start", () =>
      this.#start().catch(async (error) => {
        if (this.#stopping) return;
        await this.#shutDown();
        this.#stopped.reject(error);
      }),
    );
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

  /** Reopens the logs too. Resolves with an error for each domain that keeps its old certificate. */
  reloadCertificates(): Promise<string[]> {
    this.#reopenLogs();
    return this.#changes.make("certificate reload", () => this.#refreshCertificates());
  }

  forward(signal: ForwardedSignal): void {
    for (const generation of this.#generations) generation.tell("signal", { signal });
    this.#node?.forward?.(signal);
  }

  async stop(status: number, reason: string): Promise<void> {
    if (this.#stopping) return;
    log.info(`stopping: ${reason}`);
    await this.#shutDown();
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
        await change();
        totals.reloads++;
      } catch (error) {
        totals.failedReloads++;
        throw error;
      }
    });
  }

  async #start(): Promise<void> {
    const server = { ...this.#fleet, reload: this.reload.bind(this), forward: this.forward.bind(this) };
    const loaded = await (this.#node?.start(server) ?? settingsFrom(this.#source));
    if (loaded) this.#serverLog.configure(loaded.settings);
    await openControlSocket({
      status: () => this.#monitor.status(),
      reload: () => this.reload(),
      reloadKeepingApps: () => this.reload(true),
      reloadApp: (name) => this.reloadApp(name),
      reloadCertificates: () => this.reloadCertificates(),
      reach: () => findReach(this.#current?.generation, this.#apps.current.values()),
    });
    if (loaded && this.#source.startDirectory) warnOfStoreInRelease(loaded.settings, this.#source.startDirectory);
    if (loaded) await this.#deploy(loaded, "ready", () => true);
  }

  /** The settings may come from another directory than the last ones, and keymgr's store then goes with them. */
  async #deployRelease(loaded: LoadedSettings, restarts: Restarts): Promise<void> {
    const location = locate(this.#source);
    const old = this.#current?.loaded;
    const running = [...this.#generations].map(({ settings }) => settings);
    const moveBack = old && moveKeyStore(old.settings, loaded.settings, running);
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
    let generation: Generation | undefined;
    let rollout: Rollout | undefined;
    try {
      this.#pidFile.requireVacant(settings.pidFile);
      readPeerTrust(settings);
      readSiteFiles(settings);
      const plans = planSandboxes(loaded, this.#host);
      const listeners = await this.#listeners.open(settings);
      this.#accessLogs.open(settings);
      if (await this.#keymgr.ensure(plans.keymgr)) await this.#recoverKeymgr();
      const credentials = await this.#certificates.load(settings, plans.acme);
      rollout = this.#apps.rollOut(this.#apps.outdated(plans.apps, restarts), !previous);
      await rollout.start();
      const states = await previous?.prepareReload();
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
      this.#serverLog.configure(settings);
      this.#pidFile.moveTo(settings.pidFile);
      await rollout.commit();
      await generation.serve();

      this.#current = { generation, loaded };
      if (previous) await this.#retire(previous, settings.workers.drainTimeout);
      for (const url of new Set(listeners.map((listener) => listener.url))) log.info(`listening on ${url}`);
    } catch (error) {
      previous?.tell("cancelReload", undefined);
      await Promise.all([generation && this.#retire(generation, settings.workers.drainTimeout), rollout?.abort()]);
      throw error;
    } finally {
      this.#releaseUnused();
    }
    log.info(announcement, generation.summary);
    if (!previous) this.#onReady?.(generation.summary);
  }

  /** Resolves once the generation accepts no more. Its workers exit later, once they have drained. */
  async #retire(generation: Generation, timeout: number): Promise<void> {
    await generation.drain(timeout);
    generation.ended.then(() => {
      this.#generations.delete(generation);
      const inUse = [...this.#generations].map(({ settings }) => settings);
      this.#accessLogs.retain(inUse);
      if (!this.#stopping) this.#apps.retain(inUse);
    });
  }

  #releaseUnused(): void {
    const serving = this.#stopping ? undefined : this.#current?.generation;
    this.#listeners.retain(serving?.listeners ?? []);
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

  async #shutDown(): Promise<void> {
    this.#stopping = true;
    this.#changes.close();
    this.#listeners.retain([]);
    // At once, because a challenge that begins now could only fail.
    const ordersStopped = this.#certificates.stop();
    const deadline = performance.now() + (this.#current?.loaded.settings.workers.stopTimeout ?? 0);
    await Promise.all(
      [...this.#generations].map(async (generation) => {
        await generation.drain((this.#current?.generation ?? generation).settings.workers.stopTimeout, true);
        await generation.ended;
      }),
    );
    await this.#apps.stop(deadline - performance.now());
    await Promise.all([ordersStopped, this.#node?.stop()]);
    // Last, because a draining worker may still have handshakes to finish.
    await this.#keymgr.stop();
    this.#accessLogs.retain([]);
    this.#pidFile.remove();
  }
}
