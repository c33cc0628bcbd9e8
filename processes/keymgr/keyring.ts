import { hash, type KeyObject } from "node:crypto";
import type { Certificate } from "../../ipc/messages.ts";
import type { Pair } from "./pairs.ts";

/** A handshake that began with a certificate may need its key after it has been replaced. */
const RETIREMENT_DELAY = 60_000;

/** The keys that handshakes may be signed with, each under the hash of its chain. */
export class Keyring {
  readonly #entries = new Map<string, { key: KeyObject; retirement?: NodeJS.Timeout }>();
  readonly #pinned = new Map<string, KeyObject>();

  add({ chain, key }: Pair): Certificate {
    const name = hash("sha256", chain, "base64url");
    clearTimeout(this.#entries.get(name)?.retirement);
    this.#entries.set(name, { key });
    return { chain, key: name };
  }

  /** Adds a key that is never retired, under a name of its own, so that any number of chains can share it. */
  pin(name: string, { chain, key }: Pair): Certificate {
    this.#pinned.set(name, key);
    return { chain, key: name };
  }

  get(name: string): KeyObject | undefined {
    return this.#entries.get(name)?.key ?? this.#pinned.get(name);
  }

  retain(names: ReadonlySet<string>): void {
    for (const [name, entry] of this.#entries) {
      if (names.has(name)) continue;
      entry.retirement ??= setTimeout(() => this.#entries.delete(name), RETIREMENT_DELAY);
    }
  }
}
