// The temporary directory of an instance.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { causeOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { realPathOf } from "../../../base/paths.ts";
import { asUser, type User } from "../../../sandbox/users.ts";

/** A directory that only its user can enter. Under a read-only root, /dev/shm is all there is. */
export function makeTemporaryDirectory(name: string, user: User | undefined): string {
  const places = [...new Set([tmpdir(), "/tmp", "/dev/shm"])];
  for (const place of places) {
    try {
      return asUser(user, () => mkdtempSync(join(realPathOf(place), `redoubt-app-${name}.`)));
    } catch {
      // Try the next directory.
    }
  }
  throw new Error(`cannot make a temporary directory in any of ${places.join(", ")}`);
}

/** As its user, so that no link in it can lead the removal to another's files. */
export function removeTemporaryDirectory(path: string, user: User | undefined): void {
  try {
    asUser(user, () => rmSync(path, { recursive: true, force: true }));
  } catch (error) {
    log.warn(`cannot remove ${path}: ${causeOf(error)}`);
  }
}
