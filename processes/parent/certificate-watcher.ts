// watch_certificates. It polls, because inotify misses what another host writes to a shared volume, and would need a
// watch on every directory that a link leads through.
import { stampOf } from "../../base/file-stamp.ts";
import type { Domain, Settings } from "../../settings/model.ts";
import { tlsDomains } from "../../settings/queries.ts";
import { statsOf } from "./operator-files.ts";

/** Also how long a file must have been left alone before it is read. */
const INTERVAL = 1000;
/** More files than this take turns. */
const FILES_AT_ONCE = 2000;

function filesOf({ acme, certFile, keyFile, clientVerify }: Domain): string[] {
  return [...(acme ? [] : [certFile, keyFile]), clientVerify?.ca, clientVerify?.crl].flatMap(
    (file) => file?.path ?? [],
  );
}

function look(path: string): string {
  const stats = statsOf(path);
  return stats ? stampOf(stats) : "absent";
}

/** Notices when the files of a configuration's TLS domains have changed and come to rest. */
export class CertificateWatcher {
  /** Each file's stamp when it was last at rest. */
  readonly #settled = new Map<string, string>();
  /** The files that have changed since, with their latest stamps. */
  readonly #changing = new Map<string, string>();
  readonly #paths: string[];
  #turn = 0;
  #timer?: NodeJS.Timeout;

  /** Make it before the files are read, so that no change falls in between. */
  constructor(settings: Settings) {
    for (const path of tlsDomains(settings).flatMap(filesOf)) this.#settled.getOrInsertComputed(path, look);
    this.#paths = [...this.#settled.keys()];
  }

  start(onChange: () => void): void {
    // Not an interval, whose late and next ticks could come close together.
    this.#timer ??= setTimeout(() => {
      if (this.#poll()) onChange();
      this.#timer?.refresh();
    }, INTERVAL).unref();
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  /** False if one of the domain's files may still be being written. The watcher reports that one later. */
  isAtRest(domain: Domain): boolean {
    return filesOf(domain).every((path) => look(path) === this.#settled.get(path));
  }

  /** Returns whether a changed file has come to rest. */
  #poll(): boolean {
    const due = this.#paths.slice(this.#turn, this.#turn + FILES_AT_ONCE);
    this.#turn = this.#turn + FILES_AT_ONCE < this.#paths.length ? this.#turn + FILES_AT_ONCE : 0;
    let hasSettled = false;
    for (const path of new Set([...this.#changing.keys(), ...due])) {
      const stamp = look(path);
      if (stamp === this.#changing.get(path)) {
        this.#changing.delete(path);
        this.#settled.set(path, stamp);
        hasSettled = true;
      } else if (this.#changing.has(path) || stamp !== this.#settled.get(path)) {
        this.#changing.set(path, stamp);
      }
    }
    return hasSettled;
  }
}
