import { globSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { isWithin, realPathOf } from "../base/paths.ts";
import type { Settings } from "../settings/model.ts";
import { keyStoreOf, StoreEntry } from "../settings/queries.ts";

const KEY_LIKE = /\.(pem|key|der|p12|pfx)\b/i;

/**
 * Every path that holds, or may come to hold, a private key. A certificate file may have its key inside.
 * A cluster's token counts as one.
 */
export function secretsOf(settings: Settings): string[] {
  const files = settings.domains.flatMap(({ certFile, keyFile }) => [certFile, keyFile]);
  return [
    ...[...files, settings.acme.externalAccount?.secretFile].flatMap((file) => file?.path ?? []),
    ...[settings.cluster?.tokenFile ?? []].flat(),
    ...Object.values(StoreEntry).map((entry) => join(keyStoreOf(settings), entry)),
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
  readonly #paths: string[];
  readonly #directories: Map<string, string[]>;

  /** `others` are hidden by themselves, without their neighbours. */
  constructor(paths: readonly string[], others: readonly string[] = []) {
    // A secret that is a link is hidden both where it stands and where it leads.
    const placesOf = (links: readonly string[]): string[] => [
      ...new Set(links.flatMap((path) => [realPathOf(path), join(realPathOf(dirname(path)), basename(path))])),
    ];
    const places = placesOf(paths);
    this.#paths = [...places, ...placesOf(others)];
    this.#directories = Map.groupBy(places, (path) => dirname(path));
  }

  liesBeneath(directory: string): boolean {
    return this.#paths.some((secret) => isWithin(secret, directory));
  }

  /** For a real path at or beneath `granted`. */
  hides(path: string, granted: string): boolean {
    if (this.#paths.some((secret) => isWithin(path, secret))) return true;
    for (let step = path; step !== granted; step = dirname(step)) {
      if (this.#directories.has(step)) return true;
      const neighbours = this.#directories.get(dirname(step));
      if (neighbours && (KEY_LIKE.test(basename(step)) || neighbours.some((secret) => step.startsWith(`${secret}.`)))) {
        return true;
      }
    }
    return false;
  }
}
