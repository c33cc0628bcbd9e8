import { globSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { isWithinAny, RealPaths } from "../base/paths.ts";
import type { Settings } from "../settings/model.ts";
import { keyStoreOf, StoreEntry } from "../settings/queries.ts";

const KEY_LIKE = /\.(pem|key|der|p12|pfx)\b/i;

/**
 * Every path that holds, or may come to hold, a private key. A certificate file may have its key inside.
 * A cluster's token counts as one, and so does the file of a `secret`.
 */
export function secretsOf(settings: Settings): string[] {
  const files = settings.domains.flatMap(({ certFile, keyFile }) => [certFile, keyFile]);
  const { externalAccount, dnsKey } = settings.acme;
  const values = [settings, ...settings.apps].flatMap(({ secrets }) => secrets.entries);
  const store = keyStoreOf(settings);
  return [
    ...new Set([...files, externalAccount?.secretFile, dnsKey, ...values].flatMap((file) => file?.path ?? [])),
    ...[settings.cluster?.tokenFile ?? []].flat(),
    ...Object.values(StoreEntry).map((entry) => join(store, entry)),
  ];
}

/** The files that stand at or beneath these paths now. Those that this user cannot list are left out. */
export function keyFilesIn(secrets: readonly string[]): string[] {
  return [...new Set(secrets)].flatMap((path) => {
    const stats = statSync(path, { throwIfNoEntry: false });
    return stats?.isDirectory()
      ? globSync("**/*.pem", { cwd: path }).map((name) => join(path, name))
      : stats
        ? [path]
        : [];
  });
}

/**
 * Decides what stays hidden beneath granted paths. Old and future keys tend to lie beside the present one,
 * so a secret's whole directory is hidden; if that directory was itself granted, whatever is named like a key.
 */
export class Secrets {
  readonly #paths: Set<string>;
  /** Those that hold a secret which is hidden with its neighbours. */
  readonly #directories: Set<string>;
  /** Each hidden path, and every directory above it. */
  readonly #above = new Set<string>();

  /** `others` are hidden by themselves, without their neighbours. */
  constructor(paths: readonly string[], others: readonly string[] = []) {
    const places = placesOf(paths);
    this.#paths = new Set([...places, ...placesOf(others)]);
    this.#directories = new Set(places.map((path) => dirname(path)));
    for (const path of this.#paths) {
      for (let step = path; !this.#above.has(step); step = dirname(step)) this.#above.add(step);
    }
  }

  liesBeneath(directory: string): boolean {
    return this.#above.has(directory);
  }

  /** For a real path at or beneath `granted`. */
  hides(path: string, granted: string): boolean {
    if (isWithinAny(path, this.#paths)) return true;
    for (let step = path; step !== granted; step = dirname(step)) {
      if (this.#directories.has(step)) return true;
      if (this.#directories.has(dirname(step)) && (KEY_LIKE.test(basename(step)) || this.#isCopy(step))) return true;
    }
    return false;
  }

  /** Whether it is named like a secret with a suffix: site.old beside site. */
  #isCopy(path: string): boolean {
    const name = path.lastIndexOf("/");
    return path.matchAll(/\./g).some(({ index }) => index > name && this.#paths.has(path.slice(0, index)));
  }
}

/** A secret that is a link is hidden both where it stands and where it leads. */
function placesOf(paths: readonly string[]): string[] {
  const realPaths = new RealPaths();
  return [...new Set(paths)].flatMap((path) => [realPaths.of(path), realPaths.placeOf(path)]);
}
