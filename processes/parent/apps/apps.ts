import { messageOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import type { Settings } from "../../../settings/model.ts";
import type { Child } from "../child.ts";
import { AppGeneration } from "./generation.ts";
import type { AppPlan } from "./plan.ts";
import { AppRouting } from "./routing.ts";

/** What an app has after SIGTERM even if draining has used up the server's time to stop. */
const LEAST_STOP_TIMEOUT = 1500;

const HOLDING = { slots: [], isStarting: true, overlaps: false };
const GONE = { slots: [], isStarting: false, overlaps: true };

/** New generations of some apps, which take over together or not at all. */
export interface Rollout {
  /** Starts those that can run beside their predecessors. */
  start(): Promise<void>;
  /** Exchanges the others, and then gives all of them the requests. */
  commit(): Promise<void>;
  /** After a failure at any step: what ran before runs again. */
  abort(): Promise<void>;
}

/** Every app of the server. They outlive workers, so that either can be reloaded without the other. */
export class Apps {
  readonly #routing = new AppRouting();
  /** By name. */
  readonly #current = new Map<string, AppGeneration>();
  /** Those, and any that start or drain. */
  readonly #generations = new Set<AppGeneration>();
  #isStopped = false;

  get current(): ReadonlyMap<string, AppGeneration> {
    return this.#current;
  }

  get generations(): AppGeneration[] {
    return [...this.#generations];
  }

  link(worker: Child): void {
    this.#routing.link(worker);
  }

  /**
   * Keeps the apps that `restarts` passes over, unless they can read what their new plan hides: Landlock's rules cannot
   * be taken back.
   */
  outdated(plans: readonly AppPlan[], restarts: (name: string) => boolean): AppPlan[] {
    return plans.filter(({ app: { name }, sandbox: { policy } }) => {
      const running = this.#current.get(name);
      if (!running || restarts(name)) return true;
      const exposed = [...policy.secrets, ...(policy.hidden ?? [])].find((path) => running.exposes(path));
      if (exposed) log.warn(`app ${name} can read ${exposed}, which it no longer may, so it is being replaced`);
      return exposed !== undefined;
    });
  }

  /** With `toleratesFailure`, apps that do not start are tried again later, unless nothing would be served. */
  rollOut(plans: readonly AppPlan[], toleratesFailure: boolean = false): Rollout {
    const pending = new Map(plans.map((plan) => [this.#create(plan), this.#current.get(plan.app.name)]));
    const exclusive = [...pending].filter(([next, last]) => last && !(next.plan.app.overlap && last.plan.app.overlap));
    const stopped = new Set<AppGeneration>();

    return {
      start: async () => {
        const overlapping = [...pending.keys()].filter((next) => !exclusive.some(([other]) => other === next));
        const failures = await startAll(overlapping);
        const [first] = failures.values();
        if (first && !(toleratesFailure && servesMore(failures))) throw first;
        for (const failure of failures.values()) log.error(messageOf(failure));
      },
      commit: async () => {
        await Promise.all(
          exclusive.map(async ([{ plan }, last]) => {
            stopped.add(last as AppGeneration);
            await Promise.all([this.#routing.route(plan.app.name, HOLDING), this.#retire(last as AppGeneration)]);
          }),
        );
        const [failure] = (await startAll(exclusive.map(([next]) => next))).values();
        if (failure) throw failure;
        const successions = [...pending];
        pending.clear();
        stopped.clear();
        await Promise.all(successions.map(([next, last]) => this.#succeed(next, last)));
      },
      abort: async () => {
        await Promise.all([...pending.keys()].map((next) => this.#retire(next)));
        await Promise.all([...stopped].map((last) => this.#revive(last)));
      },
    };
  }

  /** Has requests wait for apps that will be started once another server has stopped its own. */
  hold(plans: readonly AppPlan[]): void {
    for (const { app } of plans) this.#routing.route(app.name, HOLDING);
  }

  /** Lets the requests that these apps have finish, and stops them. */
  async retire(names: readonly string[]): Promise<void> {
    await Promise.all(
      this.generations
        .filter(({ plan }) => names.includes(plan.app.name))
        .map((each) => Promise.all([this.#routing.route(each.plan.app.name, GONE), this.#retire(each)])),
    );
  }

  /** Stops the apps that none of these settings has. */
  retain(inUse: readonly Settings[]): void {
    for (const [name, generation] of this.#current) {
      if (inUse.some(({ apps }) => apps.some((app) => app.name === name))) continue;
      this.#current.delete(name);
      this.#routing.route(name, GONE);
      this.#retire(generation);
    }
  }

  async stop(timeout: number): Promise<void> {
    this.#isStopped = true;
    await Promise.all(
      this.generations.map((each) => this.#retire(each, Math.max(Math.round(timeout), LEAST_STOP_TIMEOUT))),
    );
  }

  #create(plan: AppPlan): AppGeneration {
    if (this.#isStopped) throw new Error("the server is stopping");
    const generation = new AppGeneration(plan, this.#routing, this.#current.get(plan.app.name));
    this.#generations.add(generation);
    return generation;
  }

  async #succeed(next: AppGeneration, last: AppGeneration | undefined): Promise<void> {
    const confirmed = next.serve();
    this.#current.set(next.plan.app.name, next);
    // Workers hear of the two in this order.
    if (last) this.#retire(last);
    await confirmed;
  }

  async #revive({ plan }: AppGeneration): Promise<void> {
    if (this.#isStopped) return;
    const generation = this.#create(plan);
    await generation.start().catch((error) => log.error(messageOf(error)));
    if (!this.#isStopped) await this.#succeed(generation, undefined);
  }

  async #retire(generation: AppGeneration, stopTimeout?: number): Promise<void> {
    await generation.retire(stopTimeout);
    this.#generations.delete(generation);
  }
}

/** Resolves, once all have started or failed, with the failures. */
async function startAll(generations: readonly AppGeneration[]): Promise<Map<AppGeneration, unknown>> {
  const failures = new Map<AppGeneration, unknown>();
  await Promise.all(generations.map((each) => each.start().catch((error) => failures.set(each, error))));
  return failures;
}

/** Whether any site has more to offer than the apps that failed. */
function servesMore(failures: ReadonlyMap<AppGeneration, unknown>): boolean {
  const failed = [...failures.keys()].map(({ plan }) => plan);
  return failed.some(({ settings }) =>
    settings.domains
      .flatMap(({ routes }) => routes)
      .some(
        ({ target }) =>
          target.kind !== "monitor" && !failed.some(({ app }) => target.kind === "app" && target.name === app.name),
      ),
  );
}
