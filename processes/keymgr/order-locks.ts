import { log } from "../../base/log.ts";
import { directoryOf } from "./managed-pairs.ts";
import { StoreLock } from "./store-lock.ts";

/** Lets one server at a time order a name's certificate, and change its files. */
export class OrderLocks {
  readonly #locks = new Map<string, { lock: StoreLock; deadline?: NodeJS.Timeout }>();

  /** After `limit` it is released, so that an acme process that hangs does not keep the other servers from renewing. */
  tryAcquire(name: string, limit: number): boolean {
    const entry = this.#locks.getOrInsertComputed(name, () => ({ lock: new StoreLock(directoryOf(name)) }));
    if (!entry.lock.tryAcquire()) return false;
    entry.deadline ??= setTimeout(() => {
      log.warn(`the order for ${name} has taken too long, and is left to the next attempt`, { domain: name });
      this.release(name);
    }, limit).unref();
    return true;
  }

  holds(name: string): boolean {
    return this.#locks.get(name)?.lock.isHeld ?? false;
  }

  release(name: string): void {
    const entry = this.#locks.get(name);
    this.#locks.delete(name);
    clearTimeout(entry?.deadline);
    entry?.lock.release();
  }

  /** Releases the locks of all other names. */
  retain(names: ReadonlySet<string>): void {
    for (const name of this.#locks.keys()) if (!names.has(name)) this.release(name);
  }
}
