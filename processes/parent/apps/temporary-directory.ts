// The temporary directory of an instance. Its name says which parent made it, so that a later one can remove what
// a killed one has left.

import { hash } from "node:crypto";
import { existsSync, lstatSync, mkdtempSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { hostname, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { causeOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { realPathOf } from "../../../base/paths.ts";
import { processExists } from "../../../base/pids.ts";
import { removeTree } from "../../../base/remove-tree.ts";
import { asUser, type User } from "../../../sandbox/users.ts";

/** A service manager may hide it. */
const BOOT_ID = "/proc/sys/kernel/random/boot_id";
const WRITABLE_BY_OTHERS = 0o022;

/** A directory that only its user can enter. Under a read-only root, /dev/shm is all there is. */
export function makeTemporaryDirectory(name: string, user: User | undefined): string {
  const prefix = `redoubt-app-${name}.${pidScope()}_`;
  const places = [...new Set([tmpdir(), "/tmp", "/dev/shm"])];
  for (const place of places) {
    try {
      const path = asUser(user, () => mkdtempSync(join(realPathOf(place), `${prefix}${process.pid}_`)));
      for (const each of abandonedIn(dirname(path), prefix, user)) removeTemporaryDirectory(each, user);
      return path;
    } catch {
      // Try the next directory.
    }
  }
  throw new Error(`cannot make a temporary directory in any of ${places.join(", ")}`);
}

/** As its user, so that it removes nothing that the app could not. */
export function removeTemporaryDirectory(path: string, user: User | undefined): void {
  try {
    asUser(user, () => removeTree(path));
  } catch (error) {
    log.warn(`cannot remove ${path}: ${causeOf(error)}`);
  }
}

/** The same for two processes only if a pid means the same to both. Machines and containers may share a directory. */
function pidScope(): string {
  const boot = existsSync(BOOT_ID) ? readFileSync(BOOT_ID, "latin1") : hostname();
  return hash("sha256", boot + readlinkSync("/proc/self/ns/pid")).slice(0, 8);
}

/** The directories of `user` whose parent is dead. Anybody can make an entry with such a name. */
function abandonedIn(place: string, prefix: string, user: User | undefined): string[] {
  const pattern = new RegExp(`^${RegExp.escape(prefix)}(\\d{1,7})_\\w{6}$`);
  const owner = user?.uid ?? process.geteuid?.();
  const isAbandoned = (name: string): boolean => {
    const [, pid] = pattern.exec(name) ?? [];
    if (!pid || processExists(Number(pid))) return false;
    const stats = lstatSync(join(place, name), { throwIfNoEntry: false });
    return stats?.isDirectory() === true && stats.uid === owner && (stats.mode & WRITABLE_BY_OTHERS) === 0;
  };
  try {
    return asUser(user, () => readdirSync(place).filter(isAbandoned)).map((name) => join(place, name));
  } catch {
    // Some shared directories cannot be listed.
    return [];
  }
}
