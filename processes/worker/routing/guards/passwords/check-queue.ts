import { setTimeout as sleep } from "node:timers/promises";

/** More than the streams of an HTTP/2 connection, all of which a page may open at once. */
const MAX_FOR_CLIENT = 128;
const MAX_WAITING = 1024;

interface Waiting extends PromiseWithResolvers<boolean | undefined> {
  check(): Promise<boolean>;
}

/** Runs password checks one at a time. Clients take turns, so one that floods delays another by a single check. */
export class CheckQueue {
  /** In the order of their turns. */
  readonly #byClient = new Map<string, Waiting[]>();
  #size = 0;
  #isRunning = false;

  /** Resolves with undefined if there was no room. Those that wait never take more than half of `requestLimit`. */
  run(client: string, check: () => Promise<boolean>, requestLimit: number): Promise<boolean | undefined> {
    const waiting = { check, ...Promise.withResolvers<boolean | undefined>() };
    const own = this.#byClient.getOrInsert(client, []);
    own.push(waiting);
    this.#size++;
    if (own.length > MAX_FOR_CLIENT) this.#dropLast(client);
    else if (this.#size > Math.min(MAX_WAITING, Math.ceil(requestLimit / 2))) this.#dropLast(this.#greediest());
    if (!this.#isRunning) void this.#work();
    return waiting.promise;
  }

  #greediest(): string {
    return this.#byClient.entries().reduce((most, next) => (next[1].length >= most[1].length ? next : most))[0];
  }

  #dropLast(client: string): void {
    const own = this.#byClient.get(client) as Waiting[];
    own.pop()?.resolve(undefined);
    this.#size--;
    if (own.length === 0) this.#byClient.delete(client);
  }

  async #work(): Promise<void> {
    this.#isRunning = true;
    for (const [client, own] of this.#byClient) {
      const { check, resolve, promise } = own.shift() as Waiting;
      this.#size--;
      const startedAt = performance.now();
      resolve(check());
      const isRight = await promise.catch(() => false);
      // As long again, so that wrong passwords take at most half of one core.
      const rest = Math.floor(performance.now() - startedAt);
      if (!isRight && rest > 0) await sleep(rest);
      // The loop comes to an entry again that has been put back, after those that came meanwhile.
      const left = this.#byClient.get(client) ?? [];
      this.#byClient.delete(client);
      if (left.length > 0) this.#byClient.set(client, left);
    }
    this.#isRunning = false;
  }
}
