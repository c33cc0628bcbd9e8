import dns from "node:dns";
import { setTimeout as sleep } from "node:timers/promises";
import { log, ThrottledLog } from "../../base/log.ts";
import { reasonOf } from "../../ipc/cluster/handshake.ts";

const FIRST_DELAY = 100;
const LONGEST_DELAY = 5000;
/** A connection that has lasted this long starts the delays afresh. */
const HEALTHY_TIME = 5000;
/** For one name. */
const MAX_ADDRESSES = 16;

const problems = new ThrottledLog("the front");

/** Rejects if it cannot join. Otherwise it calls `onJoin`, and resolves once the connection is over, with why. */
export type Visit = (address: string, port: number, onJoin: () => void) => Promise<string | undefined>;

/** Keeps a connection to each address of one name, which it looks up again as fronts come and go. */
export class Dialer {
  readonly #host: string;
  readonly #port: number;
  readonly #visit: Visit;
  readonly #signal: AbortSignal;
  #addresses: string[] = [];
  readonly #dialled = new Set<string>();
  readonly #joined = new Set<string>();
  /** A front that is lost may come back at another address, so the next look-ups come sooner. */
  #lookUpDelay = FIRST_DELAY;
  #loss = Promise.withResolvers<void>();

  constructor({ host, port }: { host: string; port: number }, visit: Visit, signal: AbortSignal) {
    this.#host = host;
    this.#port = port;
    this.#visit = visit;
    this.#signal = signal;
  }

  async run(): Promise<void> {
    while (!this.#signal.aborted) {
      await this.#lookUp();
      for (const address of this.#addresses) if (!this.#dialled.has(address)) void this.#stayJoined(address);
      const delay = this.#lookUpDelay;
      this.#lookUpDelay = Math.min(2 * delay, LONGEST_DELAY);
      this.#loss = Promise.withResolvers();
      await Promise.race([pause(delay), this.#loss.promise]);
    }
  }

  /** While the name server fails, the last addresses stand. */
  async #lookUp(): Promise<void> {
    try {
      const found = await dns.promises.lookup(this.#host, { all: true });
      this.#addresses = found.slice(0, MAX_ADDRESSES).map(({ address }) => address);
    } catch (error) {
      if (this.#joined.size === 0) problems.write(`cannot join ${this.#describe(this.#host)}: ${reasonOf(error)}`);
    }
  }

  async #stayJoined(address: string): Promise<void> {
    const front = this.#describe(address);
    this.#dialled.add(address);
    for (let delay = FIRST_DELAY; this.#wants(address); delay = Math.min(2 * delay, LONGEST_DELAY)) {
      const began = performance.now();
      try {
        const reason = await this.#visit(address, this.#port, () => this.#joined.add(address));
        if (reason && !this.#signal.aborted) log.warn(`lost ${front}: ${reason}`);
        if (performance.now() - began > HEALTHY_TIME) delay = FIRST_DELAY;
      } catch (error) {
        if (!this.#isSpare(address)) problems.write(`cannot join ${front}: ${reasonOf(error)}`);
      }
      if (this.#joined.delete(address) && delay === FIRST_DELAY) {
        this.#lookUpDelay = FIRST_DELAY;
        this.#loss.resolve();
      }
      await pause(delay);
    }
    this.#dialled.delete(address);
  }

  #wants(address: string): boolean {
    return !this.#signal.aborted && this.#addresses.includes(address);
  }

  /** A name often has addresses of both families, where its fronts listen on only one. */
  #isSpare(address: string): boolean {
    return (
      this.#joined.size > 0 && this.#joined.values().every((other) => other.includes(":") !== address.includes(":"))
    );
  }

  #describe(address: string): string {
    return `the front at ${this.#host}${address === this.#host ? "" : ` (${address})`} port ${this.#port}`;
  }
}

/** At random, so that a restarted front does not get all of its minions at once. */
function pause(delay: number): Promise<void> {
  return sleep(delay * (0.5 + Math.random() / 2));
}
