// Tells every worker, of every generation, which instances take each app's requests.
import { within } from "../../../base/timing.ts";
import type { Child } from "../child.ts";
import type { Instance } from "./instance.ts";
import { numberOf, type Port } from "./ports.ts";

/** How long a change waits for a busy worker to confirm it. The worker applies it later all the same. */
const CONFIRMATION_TIMEOUT = 2000;

interface Route {
  slots: (Instance | undefined)[];
  /** While none of the slots listens, requests wait if this is set, and otherwise fail. */
  isStarting: boolean;
  overlaps: boolean;
}

export class AppRouting {
  /** With the ports that each has been given. */
  readonly #workers = new Map<Child, WeakSet<Port>>();
  readonly #routes = new Map<string, Route>();
  readonly #portIds = new WeakMap<Port, number>();
  readonly #idsOfInstances = new WeakMap<Instance, Set<number>>();
  #lastId = 0;

  link(worker: Child): void {
    this.#workers.set(worker, new WeakSet());
    worker.ended.then(() => this.#workers.delete(worker));
    for (const [app, route] of this.#routes) this.#send(worker, app, route).catch(() => {});
  }

  route(app: string, route: Route): Promise<void> {
    if (route.slots.length > 0 || route.isStarting) this.#routes.set(app, route);
    else this.#routes.delete(app);
    return this.#askWorkers((worker) => this.#send(worker, app, route), CONFIRMATION_TIMEOUT);
  }

  /** Resolves once no worker has a request at an instance that is no longer routed to, or after `timeout`. */
  drain(instance: Instance, timeout: number): Promise<void> {
    const ids = [...(this.#idsOfInstances.get(instance) ?? [])];
    return this.#askWorkers(({ channel }) => channel.ask("drainAppPorts", { ids }), timeout);
  }

  #askWorkers(ask: (worker: Child) => Promise<unknown>, timeout: number): Promise<void> {
    return within(Promise.allSettled([...this.#workers.keys()].map(ask)), timeout);
  }

  async #send(worker: Child, app: string, { slots, ...state }: Route): Promise<void> {
    const given = this.#workers.get(worker) as WeakSet<Port>;
    const ids = slots.map((instance) => {
      const port = instance?.port;
      if (!instance || !port) return null;
      const id = this.#portIds.getOrInsertComputed(port, () => ++this.#lastId);
      this.#idsOfInstances.getOrInsert(instance, new Set()).add(id);
      const description = { id, app, number: numberOf(port.address) ?? 0, isSecure: port.isSecure };
      if (!given.has(port)) worker.channel.tell("appPort", description, port.queue.duplicate());
      given.add(port);
      return id;
    });
    await worker.channel.ask("routeApp", { app, ids, ...state });
  }
}
