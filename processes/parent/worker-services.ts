import type { Dispatcher } from "../../ipc/messages.ts";
import type { Monitor } from "./control/monitor.ts";
import type { Generation } from "./generation.ts";
import { relayBroadcast, relayMail } from "./relay.ts";
import type { Worker } from "./worker.ts";

export interface Fleet {
  /** Oldest first. */
  generations(): Generation[];
  serving(): Generation | undefined;
  stop(status: number, reason: string): void;
}

/** What a worker may ask of the parent, beyond what any child may. */
export function workerServices(fleet: Fleet, monitor: Monitor): (worker: Worker) => Dispatcher {
  const everyWorker = (): Worker[] => fleet.generations().flatMap((generation) => generation.workers);
  let isTeardownTaken = false;

  /** Mail from a worker that drains is for those that have taken over. */
  function addresseesOf(sender: Worker): Worker[] {
    const generations = fleet.generations();
    const own = generations.findIndex((generation) => generation.workers.includes(sender));
    return generations[Math.max(own, generations.indexOf(fleet.serving() as Generation))]?.activeWorkers ?? [];
  }

  async function awaitTeardown(worker: Worker): Promise<boolean> {
    const others = everyWorker().filter((other) => other !== worker);
    // The first worker to ask runs the teardown hooks, once the others have exited.
    if (isTeardownTaken) return false;
    isTeardownTaken = true;
    await Promise.all(others.map((other) => other.ended));
    return true;
  }

  return (worker) => ({
    broadcast: (message) => relayBroadcast(worker, everyWorker(), message),
    post: (mail) => relayMail(worker, addresseesOf(worker), mail),
    metrics: () => monitor.metrics(),
    readiness: () => monitor.obstacles(),
    shutDown: ({ status }) => fleet.stop(status, `${worker.child.name} asked for it`),
    awaitTeardown: () => awaitTeardown(worker),
  });
}
