import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { mebibytes } from "../../../base/sizes.ts";
import { BackOff } from "../../../base/timing.ts";
import { totals } from "../control/totals.ts";
import { prepareData } from "../data-directories.ts";
import { Egress } from "../egress/egress.ts";
import { memoryOfSession, watchMemory } from "../resources.ts";
import { Instance } from "./instance.ts";
import type { AppPlan } from "./plan.ts";
import { numberOf } from "./ports.ts";
import type { AppRouting } from "./routing.ts";

/** How long an instance above its memory limit goes on after its replacement has failed to start. */
const REPLACEMENT_RETRY_DELAY = 10_000;

export type InstanceState = "starting" | "serving" | "draining";

/** The place of one instance, which its successors take over. */
interface Slot {
  name: string;
  backOff: BackOff;
  instance?: Instance;
  /** The last start failed, so requests do not wait for the next. */
  isFailing: boolean;
  timer?: NodeJS.Timeout;
}

/** The instances that run one version of an app, and their supervision. */
export class AppGeneration {
  readonly plan: AppPlan;
  /** What its instances, or else their predecessors, last listened on. */
  port: number | undefined;
  readonly egress: Egress;
  readonly #routing: AppRouting;
  readonly #slots: Slot[];
  /** Those in a slot, and any that start or drain beside them. */
  readonly #instances = new Map<Instance, InstanceState>();
  #state: InstanceState = "starting";

  constructor(plan: AppPlan, routing: AppRouting, predecessor?: AppGeneration) {
    const { name, instances } = plan.app;
    this.plan = plan;
    this.egress = new Egress(plan.sandbox, plan.settings.workers.stallTimeout);
    this.#routing = routing;
    this.port = predecessor?.port;
    this.#slots = Array.from({ length: instances }, (_unused, index) => ({
      name: instances === 1 ? `app ${name}` : `app ${name} ${index + 1}`,
      backOff: new BackOff(),
      isFailing: false,
    }));
  }

  get instances(): ReadonlyMap<Instance, InstanceState> {
    return this.#instances;
  }

  /** How many take requests. */
  get serving(): number {
    return this.#state === "serving" ? this.#slots.filter(({ instance }) => instance?.port).length : 0;
  }

  /** Whether its requests fail. While they only wait for an instance, they do not. */
  get isDown(): boolean {
    return this.#state === "serving" && this.#slots.every(({ instance, isFailing }) => isFailing && !instance?.port);
  }

  /** Whether any instance can read what is at `path` now. */
  exposes(path: string): boolean {
    return this.#instances.keys().some(({ child }) => child.grants.exposes(path));
  }

  /** Resolves once every instance listens. They get no request until `serve`. */
  async start(): Promise<void> {
    prepareData(this.plan.app.data, this.plan.sandbox, this.plan.settings);
    if (this.egress.holdsSecrets) await this.egress.start();
    const outcomes = await Promise.allSettled([
      this.egress.start(),
      ...this.#slots.map(async (slot) => {
        slot.isFailing = true;
        slot.instance = await this.#launch(slot);
        slot.isFailing = false;
      }),
    ]);
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  /** Resolves once workers send requests here. An instance that is missing is started again. */
  serve(): Promise<void> {
    if (this.#state !== "starting") throw new Error("the server is stopping");
    this.#state = "serving";
    for (const slot of this.#slots) {
      if (slot.instance) this.#adopt(slot, slot.instance);
      else this.#restartLater(slot, `${slot.name} is not running`);
    }
    return this.#publish();
  }

  /** Lets the requests that it has finish, and then stops each instance. Others must already get the new ones. */
  async retire(stopTimeout: number = this.plan.settings.workers.stopTimeout): Promise<void> {
    this.#state = "draining";
    for (const { timer } of this.#slots) clearTimeout(timer);
    await Promise.all([...this.#instances.keys()].map((instance) => this.#retire(instance, stopTimeout)));
    await this.egress.stop();
  }

  async #launch(slot: Slot): Promise<Instance> {
    const instance = new Instance(slot.name, this.plan, this.egress, this.port);
    this.#instances.set(instance, "starting");
    instance.ended.then((ending) => {
      this.#instances.delete(instance);
      if (slot.instance !== instance) return;
      slot.instance = undefined;
      if (this.#state !== "serving") return;
      totals.appDeaths.set(this.plan.app.name, (totals.appDeaths.get(this.plan.app.name) ?? 0) + 1);
      this.#restartLater(slot, `${slot.name} (pid ${instance.child.pid}) ${ending}`);
    });
    await instance.start();
    this.port = instance.port && numberOf(instance.port.address);
    await this.#requireMemoryToSpare(instance);
    if (this.#state === "draining") throw new Error(`${slot.name} was stopped as it started`);
    return instance;
  }

  /** An instance that starts above the limit would be replaced without end. */
  async #requireMemoryToSpare({ child, ended }: Instance): Promise<void> {
    const { memoryMax } = this.plan.app;
    const memory = memoryMax && memoryOfSession(child.pid ?? 0);
    if (!memoryMax || !memory || memory <= memoryMax) return;
    child.kill();
    await ended;
    throw new Error(
      `${child.name} needs ${mebibytes(memory)} to start, and memory_max is ${mebibytes(memoryMax)}; raise it`,
    );
  }

  #adopt(slot: Slot, instance: Instance): void {
    slot.instance = instance;
    slot.isFailing = false;
    this.#instances.set(instance, "serving");
    log.info(`${slot.name} is serving; it listens on its port ${this.port}`, { app: this.plan.app.name });
    const { memoryMax } = this.plan.app;
    if (memoryMax)
      watchMemory(instance.child, memoryMax, (memory) => this.#replace(slot, instance, memory), memoryOfSession);
    instance.onChange = () => {
      if (slot.instance !== instance || this.#state !== "serving") return;
      clearTimeout(slot.timer);
      if (!instance.port)
        slot.timer = setTimeout(() => this.#onSilence(instance), this.plan.settings.workers.startTimeout);
      this.#publish();
    };
  }

  #onSilence({ child }: Instance): void {
    log.error(`${child.name} (pid ${child.pid}) has closed its server and lives on, so it is being ended`);
    child.kill();
  }

  #restartLater(slot: Slot, reason: string): void {
    if (this.#state !== "serving") return;
    const delay = slot.backOff.next();
    const [headline] = reason.split(". Its last lines:");
    log.error(`${headline}; restarting it in ${delay} ms`, { app: this.plan.app.name });
    clearTimeout(slot.timer);
    slot.timer = setTimeout(() => this.#restart(slot), delay);
    this.#publish();
  }

  async #restart(slot: Slot): Promise<void> {
    if (this.#state !== "serving") return;
    try {
      this.#adopt(slot, await this.#launch(slot));
      await this.#publish();
    } catch (error) {
      slot.isFailing = true;
      this.#restartLater(slot, messageOf(error));
    }
  }

  /** Fails no request. Resolves once the old instance has gone, or with it still in place if no new one starts. */
  async #replace(slot: Slot, old: Instance, memory: number): Promise<void> {
    if (slot.instance !== old || this.#state !== "serving") return;
    log.warn(
      `${slot.name} (pid ${old.child.pid}) uses ${mebibytes(memory)}, more than memory_max, and is being replaced`,
    );
    const { stopTimeout } = this.plan.settings.workers;
    if (!this.plan.app.overlap) {
      slot.instance = undefined;
      await this.#publish();
      await this.#retire(old, stopTimeout);
      return this.#restart(slot);
    }
    try {
      const successor = await this.#launch(slot);
      // The old one has died meanwhile, and its place is being filled.
      if (slot.instance !== old) return await this.#retire(successor, stopTimeout);
      this.#adopt(slot, successor);
      await this.#publish();
      await this.#retire(old, stopTimeout);
    } catch (error) {
      log.error(`cannot replace ${slot.name}, which goes on serving: ${messageOf(error)}`);
      await sleep(REPLACEMENT_RETRY_DELAY);
    }
  }

  async #retire(instance: Instance, stopTimeout: number): Promise<void> {
    if (!this.#instances.has(instance)) return;
    this.#instances.set(instance, "draining");
    await Promise.race([this.#routing.drain(instance, this.plan.settings.workers.drainTimeout), instance.ended]);
    await instance.stop(stopTimeout);
  }

  async #publish(): Promise<void> {
    if (this.#state !== "serving") return;
    const isStarting = this.#slots.some(({ instance, isFailing }) => !instance?.port && !isFailing);
    const { name, overlap } = this.plan.app;
    await this.#routing.route(name, {
      slots: this.#slots.map(({ instance }) => instance),
      isStarting,
      overlaps: overlap,
    });
  }
}
