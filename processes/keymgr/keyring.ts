import { createPublicKey, hash, type KeyObject } from "node:crypto";
import type { Certificate } from "../../ipc/messages.ts";
import type { Pair } from "./pairs.ts";

/** A handshake that began with a certificate may need its key after it has been replaced. */
const RETIREMENT_DELAY = 60_000;

/** JWK is by far the quickest form to export. */
function nameOf(key: KeyObject): string {
  return hash("sha256", JSON.stringify(createPublicKey(key).export({ format: "jwk" })), "base64url");
}

/** The keys that handshakes may be signed with, each under the hash of its public half. */
export class Keyring {
  readonly #entries = new Map<string, { key: KeyObject; retirement?: NodeJS.Timeout }>();
  readonly #names = new WeakMap<KeyObject, string>();
  readonly #pinned = new Set<string>();

  add({ chain, key }: Pair): Certificate {
    const name = this.#names.getOrInsertComputed(key, nameOf);
    clearTimeout(this.#entries.get(name)?.retirement);
    this.#entries.set(name, { key });
    return { chain, key: name };
  }

  /** Adds a key that is never retired. */
  pin(pair: Pair): Certificate {
    const certificate = this.add(pair);
    this.#pinned.add(certificate.key);
    return certificate;
  }

  get(name: string): KeyObject | undefined {
    return this.#entries.get(name)?.key;
  }

  retain(names: ReadonlySet<string>): void {
    for (const [name, entry] of this.#entries) {
      if (names.has(name) || this.#pinned.has(name)) continue;
      entry.retirement ??= setTimeout(() => this.#entries.delete(name), RETIREMENT_DELAY);
    }
  }
}
