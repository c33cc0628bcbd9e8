// A lock among the servers that share a store. It needs only exclusive creation of a file, and no common clock.
//
// The holder is whoever made the .lock.N with the highest N in a directory, and it rewrites that file every few
// seconds. Whoever sees the file stand still for a while takes over by making the next, which only one can.
// A holder that was merely stalled finds that out, because it asks `isHeld` before each change.
import { randomUUID } from "node:crypto";
import { closeSync, fstatSync, openSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { codeOf } from "../../base/errors.ts";
import { native } from "../../native/index.ts";
import { makeDirectories } from "./store.ts";

const HEARTBEAT = 2000;
const STALE_AFTER = 10_000;
const FILE = /^\.lock\.(\d{1,15})$/;

/** Read before keymgr is confined. */
const bootId = attempt(() => readFileSync("/proc/sys/kernel/random/boot_id", "latin1").trim());

interface Holding {
  number: number;
  id: string;
  /** Kept open for its flock. */
  fd: number;
  heartbeat: NodeJS.Timeout;
}

export class StoreLock {
  readonly #directory: string;
  #holding?: Holding;
  /** Another holder's file, and since when it has looked like that. */
  #observed?: { content: string; since: number };

  constructor(directory: string) {
    this.#directory = directory;
  }

  /** Looks at the store each time. */
  get isHeld(): boolean {
    if (!this.#holding) return false;
    const { number, id } = this.#holding;
    return attempt(() => this.#highest() === number && this.#read(number).startsWith(id)) ?? false;
  }

  /** Never waits. To take over from a holder on another host that has died, call it again and again. */
  tryAcquire(): boolean {
    if (this.isHeld) return true;
    this.release();
    makeDirectories(this.#directory);
    try {
      const highest = this.#highest();
      if (highest > 0 && !this.#isAbandoned(highest)) return false;
      this.#create(highest + 1);
    } catch (error) {
      // Another server has just taken it, or released it.
      if (codeOf(error) === "EEXIST" || codeOf(error) === "ENOENT") return false;
      throw error;
    }
    if (!this.isHeld) this.release();
    for (const number of this.#numbers()) if (number < (this.#holding?.number ?? 0)) this.#remove(number);
    return this.#holding !== undefined;
  }

  release(): void {
    if (!this.#holding) return;
    const { number, id, fd, heartbeat } = this.#holding;
    this.#holding = undefined;
    clearInterval(heartbeat);
    // A file that cannot be removed goes stale.
    attempt(() => this.#read(number).startsWith(id) && this.#remove(number));
    attempt(() => closeSync(fd));
  }

  #create(number: number): void {
    const fd = openSync(this.#pathOf(number), "wx", 0o600);
    const id = randomUUID();
    let beats = 0;
    try {
      const kernel = native.tryLock(fd) ? kernelOf(fd) : undefined;
      // By its name each time, because NFS shows other hosts what was written once the file is closed.
      const write = (): void =>
        writeFileSync(this.#pathOf(number), `${id} ${kernel ?? "-"} ${beats++}\n`, { flag: "r+" });
      write();
      const heartbeat = setInterval(() => this.isHeld && attempt(write), HEARTBEAT).unref();
      this.#holding = { number, id, fd, heartbeat };
      this.#observed = undefined;
    } catch (error) {
      this.#remove(number);
      closeSync(fd);
      throw error;
    }
  }

  #isAbandoned(number: number): boolean {
    const fd = openSync(this.#pathOf(number), "r+");
    try {
      const content = `${number} ${readFileSync(fd, "latin1")}`;
      // The kernel that gave a holder its flock knows at once that it has died. Between hosts, flock cannot be trusted.
      if (bootId !== undefined && content.split(" ")[2] === kernelOf(fd) && native.tryLock(fd)) return true;
      if (this.#observed?.content !== content) this.#observed = { content, since: performance.now() };
      return performance.now() - this.#observed.since > STALE_AFTER;
    } finally {
      closeSync(fd);
    }
  }

  #numbers(): number[] {
    return readdirSync(this.#directory).flatMap((name) => FILE.exec(name)?.slice(1).map(Number) ?? []);
  }

  #highest(): number {
    return Math.max(0, ...this.#numbers());
  }

  #read(number: number): string {
    return readFileSync(this.#pathOf(number), "latin1");
  }

  #remove(number: number): void {
    rmSync(this.#pathOf(number), { force: true });
  }

  #pathOf(number: number): string {
    return `${this.#directory}/.lock.${number}`;
  }
}

/** Two processes that agree on this see each other's flocks. */
function kernelOf(fd: number): string | undefined {
  return bootId && `${bootId}:${fstatSync(fd).dev}`;
}

function attempt<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
