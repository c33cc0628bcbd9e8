// The child's half of its confinement, once the runtime has loaded and before it handles anything untrusted.
// The launcher has already applied no_new_privs and Landlock.
import { closeSync, openSync, readFileSync } from "node:fs";
import { relative } from "node:path";
import { failure } from "../base/errors.ts";
import { isWithin } from "../base/paths.ts";
import { native } from "../native/index.ts";
import { hostNames } from "./host-names.ts";
import { keepMemoryUsage } from "./memory-usage.ts";
import type { User } from "./users.ts";

export interface Jail {
  directory: string;
  chroot: boolean;
  user?: User;
  /** A seccomp program, in base64. */
  filter?: string;
  /** The filter fails unmatched calls itself, and has no listener. */
  isSilent?: boolean;
  dumpable: boolean;
  hasEgress: boolean;
  parent: number;
  /** The parent's version of Redoubt. One of 0.1.0 does not say. */
  release?: string;
}

/** The jail that this process has entered. It is empty until then, and has no root without a chroot. */
const entered: { directory?: string; root?: string } = {};

/** As the operator knows it. `process.cwd()` says "/" in a chroot, and is stale in a directory that is closed to this user. */
export function jailDirectory(): string {
  return entered.directory ?? process.cwd();
}

/** The name inside the jail of a path outside it, or undefined if it cannot be reached. */
export function insideJail(path: string): string | undefined {
  const { root } = entered;
  if (root === undefined) return path;
  return isWithin(path, root) ? `/${relative(root, path)}` : undefined;
}

/** Returns the descriptor on which denied calls arrive. It is for the parent, and must not be kept. */
export function enterJail(jail: Jail): number | undefined {
  const hasCapabilities = !/^CapPrm:\s*0+$/m.test(readFileSync("/proc/self/status", "utf8"));
  const threads = openSync("/proc/self/task", "r");
  hostNames.prepare(jail.chroot, jail.hasEgress);
  if (jail.chroot) keepMemoryUsage();

  try {
    native.enterDirectory(jail.directory, jail.chroot, jail.user?.uid ?? process.getuid?.() ?? 0);
  } catch (error) {
    throw failure(`enter ${jail.directory}`, error);
  }
  entered.directory = jail.directory;
  if (jail.chroot) {
    entered.root = jail.directory;
    // A program that is started in here would not find the library.
    delete process.env.LD_PRELOAD;
  }
  if (jail.user) becomeUser(jail.user);
  forgetWorkingDirectory();
  // Leaving root sheds them; whoever keeps their user must drop them.
  if (hasCapabilities && !jail.user?.uid) native.dropCapabilities(threads);
  else closeSync(threads);

  if (!jail.dumpable) native.forbidDumps();
  // A change of user cancels the launcher's request.
  native.dieWithParent();
  if (process.ppid !== jail.parent) process.exit(1);
  return jail.filter === undefined ? undefined : native.loadFilter(Buffer.from(jail.filter, "base64"), !jail.isSilent);
}

/** Node caches it, and only its own chdir clears the cache. */
function forgetWorkingDirectory(): void {
  try {
    process.chdir(".");
  } catch {
    // This user may not enter it, so no relative path will work under any name.
  }
}

function becomeUser({ uid, gid }: User): void {
  try {
    process.setgroups?.([]);
    process.setgid?.(gid);
    process.setuid?.(uid);
  } catch (error) {
    throw failure(`become user ${uid}`, error);
  }
}
