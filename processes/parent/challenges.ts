import { within } from "../../base/timing.ts";
import type { Proof } from "../../ipc/messages.ts";
import type { Child } from "./child.ts";

/** A worker that is too busy to confirm is not accepting either, and will read the proof before it accepts again. */
const CONFIRMATION_TIMEOUT = 2000;
/** Longer than an attempt and the longest back-off after it. It ends a challenge whose order was abandoned. */
const LIFETIME = 4 * 3_600_000;

/** Keeps the proofs for pending ACME challenges in every worker of every generation. */
export class Challenges {
  readonly #pending = new Map<string, { proof: Proof; expiry: NodeJS.Timeout }>();
  readonly #workers = new Set<Child>();

  include(worker: Child): void {
    if (this.#workers.has(worker)) return;
    this.#workers.add(worker);
    worker.ended.then(() => this.#workers.delete(worker));
    for (const [name, { proof }] of this.#pending) send([worker], name, proof);
  }

  /** Without a proof, it ends the name's challenge. */
  async publish(name: string, proof?: Proof): Promise<void> {
    clearTimeout(this.#pending.get(name)?.expiry);
    if (proof) this.#pending.set(name, { proof, expiry: setTimeout(() => this.publish(name), LIFETIME).unref() });
    else if (!this.#pending.delete(name)) return;
    await within(send([...this.#workers], name, proof), CONFIRMATION_TIMEOUT);
  }
}

function send(workers: Child[], name: string, proof: Proof | undefined): Promise<unknown> {
  return Promise.allSettled(workers.map(({ channel }) => channel.ask("challenge", { name, proof })));
}
