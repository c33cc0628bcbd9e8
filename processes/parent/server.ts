import { rmSync, writeFileSync } from "node:fs";
import type { ForwardedSignal } from "../../api/life-cycle.ts";
import { failure, messageOf } from "../../ipc/errors.ts";
import { log } from "../../ipc/log.ts";
import { inspectHost } from "../../sandbox/host.ts";
import { secretsOf } from "../../sandbox/secrets.ts";
import type { LoadedSettings } from "../../settings/load.ts";
import { AccessLogs } from "./access-logs.ts";
import { Certificates } from "./certificates.ts";
import { readCertificates } from "./client-trust.ts";
import { type Source, settingsFrom } from "./configuration.ts";
import { Generation, type Summary } from "./generation.ts";
import { Keymgr } from "./keymgr.ts";
import { Listeners } from "./listeners.ts";
import { planSandboxes } from "./sandboxes.ts";
import type { ServerLog } from "./server-log.ts";
import { workerServices } from "./worker-services.ts";

/** The server's life: starting, reloading and stopping. Changes are made one at a time. */
export class Server {
  readonly #source: Source;
  readonly #serverLog: ServerLog;
  readonly #host = inspectHost();
  readonly #listeners = new Listeners();
  readonly #accessLogs = new AccessLogs();
  readonly #keymgr = new Keymgr(() =>
    this.#enqueue("restarting keymgr", async () => {
      if (await this.#keymgr.revive()) await this.#recoverKeymgr();
    }),
  );
  readonly #certificates = new Certificates(this.#keymgr, (change) =>
    this.#enqueue("installing a certificate", change),
  );
  /** The one that serves, one that may be starting, and any that still drain. */
  readonly #generations = new Set<Generation>();
  readonly #stopped = Promise.withResolvers<number>();
  readonly #queued = new Set<string>();
  readonly #services = workerServices({
    generations: () => [...this.#generations],
    serving: () => this.#current?.generation,
    stop: (status, reason) => this.stop(status, reason),
  });
  #current?: { generation: Generation; loaded: LoadedSettings };
  #changes: Promise<unknown> = Promise.resolve();
  #pidFile?: string;
  #stopping = false;

  constructor(source: Source, serverLog: ServerLog) {
    this.#source = source;
    this.#serverLog = serverLog;
  }

  run(onReady?: (summary: Summary) => void): Promise<number> {
    this.#changes = this.#start(onReady).catch(async (error) => {
      if (this.#stopping) return;
      await this.#shutDown();
      this.#stopped.reject(error);
    });
    return this.#stopped.promise;
  }

  reload(): void {
    this.#enqueue("reload", async () => {
      this.#serverLog.reopen();
      this.#accessLogs.reopen();
      const loaded = await settingsFrom(this.#source);
      if (loaded.digest === this.#current?.loaded.digest) log.info("the configuration's content is unchanged");
      await this.#deploy(loaded, "reloaded");
    });
  }

  reloadCertificates(): void {
    this.#enqueue("certificate reload", () => this.#refreshCertificates());
  }

  forward(signal: ForwardedSignal): void {
    for (const generation of this.#generations) generation.tell("signal", { signal });
  }

  async stop(status: number, reason: string): Promise<void> {
    if (this.#stopping) return;
    log.info(`stopping: ${reason}`);
    await this.#shutDown();
    log.info("stopped");
    this.#stopped.resolve(status);
  }

  /** A change that is already waiting will see the same files, so a second request joins it. */
  #enqueue(name: string, change: () => Promise<void>): void {
    if (this.#queued.has(name)) return;
    this.#queued.add(name);
    this.#changes = this.#changes.then(async () => {
      this.#queued.delete(name);
      try {
        if (!this.#stopping) await change();
      } catch (error) {
        if (!this.#stopping) log.error(`${name} failed, and the server carries on as it was: ${messageOf(error)}`);
      }
    });
  }

  async #start(onReady?: (summary: Summary) => void): Promise<void> {
    const loaded = await settingsFrom(this.#source);
    this.#serverLog.configure(loaded.settings);
    await this.#deploy(loaded, "ready");
    if (this.#current) onReady?.(this.#current.generation.summary);
  }

  /** Starts a generation, and only once it serves, drains the last. A failure leaves the last one serving. */
  async #deploy(loaded: LoadedSettings, announcement: string): Promise<void> {
    const { settings } = loaded;
    for (const notice of loaded.notices) log.warn(notice);
    const previous = this.#current?.generation;
    let generation: Generation | undefined;
    try {
      settings.proxy.trusted = settings.proxy.ca && readCertificates(settings.proxy.ca);
      for (const database of settings.pgsql.databases) database.trusted = database.ca && readCertificates(database.ca);
      const plans = planSandboxes(settings, this.#host);
      const listeners = await this.#listeners.open(settings);
      this.#accessLogs.open(settings);
      if (await this.#keymgr.ensure(plans.keymgr)) await this.#recoverKeymgr();
      const credentials = await this.#certificates.load(settings, plans.acme);
      const states = await previous?.prepareReload();
      if (this.#stopping) return;
      generation = new Generation({
        settings,
        plan: plans.worker,
        listeners,
        credentials,
        keymgr: this.#keymgr,
        accessLogs: this.#accessLogs,
        args: this.#source.args,
        services: this.#services,
        terminate: (reason) => this.stop(1, reason),
      });
      this.#generations.add(generation);
      await generation.start(states);
      this.#serverLog.configure(settings);
      this.#writePidFile(settings.pidFile);
      await generation.serve();

      this.#current = { generation, loaded };
      if (previous) await this.#retire(previous, settings.workers.drainTimeout);
      for (const url of new Set(listeners.map((listener) => listener.url))) log.info(`listening on ${url}`);
    } catch (error) {
      previous?.tell("cancelReload", undefined);
      if (generation) await this.#retire(generation, settings.workers.drainTimeout);
      throw error;
    } finally {
      this.#releaseUnused();
    }
    log.info(announcement, generation.summary);
  }

  /** Resolves once the generation accepts no more. It ends in its own time. */
  async #retire(generation: Generation, timeout: number): Promise<void> {
    await generation.drain(timeout);
    generation.ended.then(() => {
      this.#generations.delete(generation);
      this.#accessLogs.retain([...this.#generations].map(({ settings }) => settings));
    });
  }

  #releaseUnused(): void {
    const serving = this.#stopping ? undefined : this.#current?.generation;
    this.#listeners.retain(serving?.listeners ?? []);
    if (serving) this.#certificates.commit(serving);
  }

  async #refreshCertificates(): Promise<void> {
    if (!this.#current) return;
    const { generation, loaded } = this.#current;
    // Landlock's rules cannot be taken back, so workers that could read a new key are replaced before it is used.
    if (secretsOf(loaded.settings).some((secret) => generation.exposes(secret))) {
      log.warn("a key has moved to where the workers can read it, so they are being replaced");
      return this.#deploy(loaded, "certificates reloaded");
    }
    const failures = await this.#certificates.refresh(generation);
    log.info(failures === 0 ? "certificates reloaded" : `certificates reloaded, except for ${failures}`);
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

  #writePidFile(path: string | undefined): void {
    if (path === this.#pidFile) return;
    try {
      if (path) {
        // Made anew, so that a link left in its place is not followed.
        rmSync(path, { force: true });
        writeFileSync(path, `${process.pid}\n`, { flag: "wx" });
      }
      if (this.#pidFile) rmSync(this.#pidFile, { force: true });
    } catch (error) {
      throw failure(`pidfile ${path ?? this.#pidFile}`, error);
    }
    this.#pidFile = path;
  }

  async #shutDown(): Promise<void> {
    this.#stopping = true;
    this.#listeners.retain([]);
    // At once, because a challenge that begins now could only fail.
    const ordersStopped = this.#certificates.stop();
    await Promise.all(
      [...this.#generations].map(async (generation) => {
        await generation.drain((this.#current?.generation ?? generation).settings.workers.stopTimeout, true);
        await generation.ended;
      }),
    );
    await ordersStopped;
    // Last, because a draining worker may still have handshakes to finish.
    await this.#keymgr.stop();
    this.#accessLogs.retain([]);
    if (this.#pidFile) rmSync(this.#pidFile, { force: true });
  }
}
