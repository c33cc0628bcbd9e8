import { closeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { mebibytes } from "../../base/sizes.ts";
import { BackOff, within, withTimeout } from "../../base/timing.ts";
import { createLoadBoard } from "../../ipc/load-board.ts";
import type { Body, Credentials, Dispatcher } from "../../ipc/messages.ts";
import { FileGrants } from "../../sandbox/file-grants.ts";
import type { Plan } from "../../sandbox/plan.ts";
import { SettingsError } from "../../settings/errors.ts";
import { MAX_WORKERS, type Settings } from "../../settings/model.ts";
import type { AccessLogs } from "./access-logs.ts";
import type { Apps } from "./apps/apps.ts";
import { totals } from "./control/totals.ts";
import { usableCpus } from "./cpus.ts";
import { Egress } from "./egress/egress.ts";
import type { Keymgr } from "./keymgr.ts";
import type { Listener } from "./listeners.ts";
import { memoryOf, watchMemory } from "./resources.ts";
import { endIfStalled } from "./watchdog.ts";
import { codeDirectoriesFor, Worker, type WorkerEnd } from "./worker.ts";

/** How long a change waits for a busy worker to confirm it. The worker applies it later all the same. */
const CONFIRMATION_TIMEOUT = 2000;
/** How long past its own deadline a draining worker is left before it is killed. */
const KILL_MARGIN = 1000;
/** How long a reload waits for a worker's unload hooks and persistent state. */
const UNLOAD_TIMEOUT = 5000;
/** How long a worker above its memory limit goes on after its replacement has failed to start. */
const REPLACEMENT_RETRY_DELAY = 10_000;

type State = "starting" | "serving" | "draining" | "ended";

export type Summary = { workers: number; listeners: { server: string; url: string }[] };

interface LaunchOptions {
  state?: string;
  grants?: FileGrants;
  isReplacement?: boolean;
}

export interface GenerationSetup {
  settings: Settings;
  plan: Plan;
  listeners: readonly Listener[];
  credentials: Map<string, Credentials>;
  keymgr: Keymgr;
  apps: Apps;
  accessLogs: AccessLogs;
  args: string[];
  services(worker: Worker): Dispatcher;
  terminate(reason: string): void;
}

/** The workers that run one version of the settings and the code, and their supervision. */
export class Generation {
  static #count = 0;

  readonly number: number = ++Generation.#count;
  readonly settings: Settings;
  readonly listeners: readonly Listener[];
  readonly credentials: Map<string, Credentials>;
  readonly size: number;
  readonly egress: Egress;
  readonly #setup: GenerationSetup;
  readonly #loadBoard: number;
  readonly #workers = new Set<Worker>();
  /** Replacements that have yet to take over, and the workers that they have taken over from. */
  readonly #inactive = new WeakMap<Worker, "starting" | "draining">();
  readonly #crashes = new Map<string, number>();
  readonly #ended = Promise.withResolvers<void>();
  #state: State = "starting";

  constructor(setup: GenerationSetup) {
    this.#setup = setup;
    this.settings = setup.settings;
    this.listeners = setup.listeners;
    this.credentials = setup.credentials;
    this.size = workerCount(setup.settings);
    this.egress = new Egress(setup.plan, setup.settings.workers.stallTimeout);
    this.#loadBoard = createLoadBoard(this.size);
  }

  /** Resolves once it has been drained and its last worker is gone. */
  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  get state(): State {
    return this.#state;
  }

  get summary(): Summary {
    return { workers: this.size, listeners: this.listeners.map(({ server, url }) => ({ server, url })) };
  }

  get workers(): Worker[] {
    return [...this.#workers];
  }

  /** At most one of each id. */
  get activeWorkers(): Worker[] {
    return this.workers.filter((worker) => !this.#inactive.has(worker));
  }

  stateOf(worker: Worker): State {
    if (this.#state !== "serving") return this.#state;
    return this.#inactive.get(worker) ?? (worker.isStarted ? "serving" : "starting");
  }

  /** Resolves once every worker has loaded the application. Takes the previous generation's persistent state. */
  async start(states?: ReadonlyMap<number, string>): Promise<void> {
    const firstId = this.settings.cluster?.firstId ?? 1;
    const ids = Array.from({ length: this.size }, (_unused, index) => firstId + index);
    if (this.egress.holdsSecrets) await this.egress.start();
    // Once for them all, because it looks at every key's file.
    const grants = new FileGrants(this.#setup.plan.policy);
    const launching = Promise.all(ids.map((id) => this.#launch(id, new BackOff(), { state: states?.get(id), grants })));
    const [workers] = await Promise.all([launching, this.egress.start()]);
    for (const worker of workers) this.#requireMemoryToSpare(worker);
  }

  async serve(): Promise<void> {
    if (this.#state !== "starting") throw new Error("the server is stopping");
    if (this.#workers.size < this.size) throw new Error("a worker ended right after it had loaded the application");
    this.#state = "serving";
    await this.#confirm((worker) => worker.child.channel.ask("serve", undefined));
  }

  /** Resolves once the workers accept no more. A second call can bring the deadline forward. */
  async drain(timeout: number, isStopping: boolean = false): Promise<void> {
    if (this.#state === "ended") return;
    this.#state = "draining";
    this.#endIfEmpty();
    await this.#confirm((worker) => drainWorker(worker, timeout, isStopping));
  }

  /** Swaps certificates in place. */
  async install(credentials: ReadonlyMap<string, Credentials>): Promise<void> {
    const changed = new Map(
      [...credentials].filter(([domain, each]) => !isDeepStrictEqual(each, this.credentials.get(domain))),
    );
    for (const [domain, each] of changed) this.credentials.set(domain, each);
    await this.#confirm((worker) => worker.install(changed));
  }

  linkToKeymgr(): void {
    for (const { child, isStarted } of this.#workers) if (isStarted) this.#setup.keymgr.link(child);
  }

  /** Resolves with each worker's persistent state, by id. Rejects if one of them vetoes the reload. */
  async prepareReload(): Promise<Map<number, string>> {
    const states = new Map<number, string>();
    const asking = this.activeWorkers
      .filter((worker) => worker.isStarted)
      .map(async ({ id, child }) => {
        const answer = await withTimeout(
          child.channel.ask("prepareReload", undefined),
          UNLOAD_TIMEOUT,
          "it does not answer",
        ).catch(
          // A reload may be the only way to be rid of a worker that is stuck.
          (error) => log.warn(`reloading without the consent or the state of ${child.name}: ${messageOf(error)}`),
        );
        if (answer?.state) states.set(id, answer.state);
        return answer?.veto === undefined ? [] : [`${child.name} vetoed it: ${answer.veto}`];
      });
    const [veto] = (await Promise.all(asking)).flat();
    if (veto) throw new Error(veto);
    return states;
  }

  tell<T extends "signal" | "cancelReload">(type: T, body: Body<T>): void {
    const workers = type === "signal" ? this.workers : this.activeWorkers;
    for (const { child, isStarted } of workers) if (isStarted) child.channel.tell(type, body);
  }

  /** Whether any worker can read what is at `path` now. */
  exposes(path: string): boolean {
    return new Set(this.workers.map(({ child }) => child.grants)).values().some((grants) => grants.exposes(path));
  }

  #confirm(change: (worker: Worker) => Promise<unknown>): Promise<void> {
    return within(Promise.allSettled([...this.#workers].map(change)), CONFIRMATION_TIMEOUT);
  }

  async #launch(id: number, backOff: BackOff, { state, grants, isReplacement }: LaunchOptions = {}): Promise<Worker> {
    const { settings, plan, listeners, accessLogs, keymgr, apps, args, services } = this.#setup;
    const codeDirectories = codeDirectoriesFor(settings);
    const worker = new Worker({
      assignment: { id, count: this.size, settings, args, state, codeDirectories },
      plan,
      grants,
      egress: this.egress,
      listeners: listeners.filter(({ worker }) => (worker ? worker === id : !settings.workers.noAccept.includes(id))),
      accessLogs: accessLogs.of(settings),
      loadBoard: this.#loadBoard,
      services,
    });
    this.#workers.add(worker);
    if (isReplacement) this.#inactive.set(worker, "starting");
    worker.ended.then((end) => {
      this.#workers.delete(worker);
      if (worker.isStarted) this.#onDeath(id, backOff, this.#describe(worker, end), end, this.#inactive.has(worker));
      this.#endIfEmpty();
    });
    await worker.start();
    endIfStalled(worker, settings.workers.stallTimeout, () => this.stateOf(worker) === "serving");
    const { memoryMax } = settings.workers;
    if (memoryMax) watchMemory(worker.child, memoryMax, (memory) => this.#replace(worker, memory));
    worker.install(this.credentials);
    keymgr.link(worker.child);
    apps.link(worker.child);
    return worker;
  }

  /** A worker that starts above the limit would be replaced without end. */
  #requireMemoryToSpare({ child }: Worker): void {
    const { memoryMax } = this.settings.workers;
    const memory = memoryMax && memoryOf(child.pid ?? 0);
    if (!memoryMax || !memory || memory <= memoryMax) return;
    throw new Error(
      `${child.name} needs ${mebibytes(memory)} to start, and worker_memory_max is ${mebibytes(memoryMax)}; raise it`,
    );
  }

  /** A reload of one worker: the new one serves before the old one drains. An id never has more than two. */
  async #replace(old: Worker, memory: number): Promise<void> {
    const isWanted = (): boolean => this.#workers.has(old) && this.stateOf(old) === "serving";
    if (!isWanted() || this.workers.some((other) => other !== old && other.id === old.id)) return;
    const { name, pid, channel } = old.child;
    const { drainTimeout } = this.settings.workers;
    log.warn(`${name} (pid ${pid}) uses ${mebibytes(memory)}, more than worker_memory_max, and is being replaced`);
    let next: Worker | undefined;
    try {
      const { state, veto } = await withTimeout(
        channel.ask("prepareReload", undefined),
        UNLOAD_TIMEOUT,
        "it does not answer",
      ).catch((error) => ({ state: undefined, veto: messageOf(error) }));
      if (veto !== undefined) log.warn(`replacing ${name} without its consent or its state: ${veto}`);
      if (!isWanted()) return;
      next = await this.#launch(old.id, new BackOff(), { state, isReplacement: true });
      this.#requireMemoryToSpare(next);
      if (!isWanted() || !this.#workers.has(next)) throw new Error("one of the two has ended");
    } catch (error) {
      if (next) drainWorker(next, drainTimeout).catch(() => {});
      if (!isWanted()) return;
      log.error(`cannot replace ${name}, which goes on serving: ${messageOf(error)}`);
      channel.tell("cancelReload", undefined);
      return sleep(REPLACEMENT_RETRY_DELAY);
    }
    this.#inactive.delete(next);
    this.#inactive.set(old, "draining");
    totals.workerReplacements++;
    await within(next.child.channel.ask("serve", undefined), CONFIRMATION_TIMEOUT);
    // If the server is stopping, the stop has drained it already.
    if (this.#state === "serving") await within(drainWorker(old, drainTimeout), CONFIRMATION_TIMEOUT);
    log.info(`${name} has been replaced`);
  }

  #describe({ child }: Worker, { ending, handler }: WorkerEnd): string {
    const death = `${child.name} (pid ${child.pid}) ${ending}`;
    if (handler === undefined) return death;
    const crashes = (this.#crashes.get(handler) ?? 0) + 1;
    this.#crashes.set(handler, crashes);
    return `${death} in handler ${handler}, which has crashed ${crashes === 1 ? "1 time" : `${crashes} times`}`;
  }

  #onDeath(id: number, backOff: BackOff, death: string, end?: WorkerEnd, isInactive: boolean = false): void {
    const fields = end?.handler ? { handler: end.handler, crashes: this.#crashes.get(end.handler) } : {};
    if (this.#state !== "serving" || isInactive) {
      if (end && end.ending !== "exited with status 0") log.warn(death, fields);
    } else if (this.settings.workers.deathPolicy === "terminate") {
      log.error(death, fields);
      this.#setup.terminate("worker_death_policy is terminate");
    } else {
      totals.workerDeaths++;
      const delay = backOff.next();
      log.error(`${death}; restarting it in ${delay} ms`, fields);
      setTimeout(() => this.#restart(id, backOff), delay);
    }
  }

  async #restart(id: number, backOff: BackOff): Promise<void> {
    if (this.#state !== "serving") return;
    try {
      const { child } = await this.#launch(id, backOff);
      // If it dies now, its end is handled like any other.
      child.channel.ask("serve", undefined).then(
        () => log.info(`${child.name} is serving again`),
        () => {},
      );
    } catch (error) {
      this.#onDeath(id, backOff, messageOf(error));
    }
  }

  #endIfEmpty(): void {
    if (this.#state !== "draining" || this.#workers.size > 0) return;
    this.#state = "ended";
    closeSync(this.#loadBoard);
    this.egress.stop().then(this.#ended.resolve);
  }
}

async function drainWorker({ child, isStarted }: Worker, timeout: number, isStopping: boolean = false): Promise<void> {
  child.killAfter(isStarted ? timeout + KILL_MARGIN : 0);
  if (isStarted) await child.channel.ask("drain", { timeout, isStopping });
}

export function workerCount({ workers, servers }: Settings): number {
  const count = workers.count ?? Math.min(usableCpus(), MAX_WORKERS);
  if (workers.count === undefined)
    log.info(`starting ${count} worker${count === 1 ? "" : "s"}, one for each usable CPU`);
  if (new Set(workers.noAccept.filter((id) => id <= count)).size === count) {
    throw new Error(`worker_no_accept names all ${count} workers, so none would serve`);
  }
  for (const { worker } of servers) {
    if (worker && worker.id > count)
      throw new SettingsError(worker.at, `there is no worker ${worker.id}; add "workers ${worker.id}"`);
  }
  return count;
}
