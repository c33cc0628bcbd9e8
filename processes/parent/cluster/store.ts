// The directory in which a minion's uplink keeps bundles.
import { hash } from "node:crypto";
import { chmodSync, chownSync, existsSync, mkdirSync, rmdirSync } from "node:fs";
import { join } from "node:path";
import { codeOf, failure } from "../../../base/errors.ts";
import { realPathOf } from "../../../base/paths.ts";
import { native } from "../../../native/index.ts";
import type { User } from "../../../sandbox/users.ts";

export function storeIn(directory: string): string {
  return realPathOf(join(directory, ".minion"));
}

/** Makes it if it is missing. Throws if another minion has it, since each removes what it does not use itself. */
export function claimStore(store: string, owner: User | undefined): void {
  try {
    // The kernel gives the name back when this process ends, however it does.
    native.bindUnix(`\0redoubt-minion-${hash("sha256", store)}`);
  } catch (error) {
    if (codeOf(error) !== "EADDRINUSE") throw error;
    throw new Error(`another minion uses ${store}; start each in a directory of its own`);
  }
  if (existsSync(store)) return;
  try {
    mkdirSync(store);
    chmodSync(store, 0o755);
    if (owner) chownSync(store, owner.uid, owner.gid);
  } catch (error) {
    if (existsSync(store)) rmdirSync(store);
    throw failure(`cannot make ${store}`, error);
  }
}
