import { once } from "node:events";
import { existsSync } from "node:fs";
import { basename, delimiter, join } from "node:path";
import { test } from "node:test";

export const isRoot = process.getuid() === 0;

export function findProgram(name) {
  const directories = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/sbin"];
  return directories.map((directory) => join(directory, name)).find((path) => existsSync(path));
}

/** Options for a test or suite that cannot run here: it is skipped with the reason, but in CI it fails. */
export function unless(isAvailable, reason) {
  if (isAvailable) return {};
  if (process.env.CI === "true") throw new Error(`CI must run every test, but this one ${reason}`);
  return { skip: reason };
}

export function needs(...programs) {
  const absent = programs.filter((name) => !findProgram(name));
  return unless(absent.length === 0, `needs ${absent.join(" and ")}`);
}

/** For a file whose set-up, at its top level, has such a need. */
export async function skipFileIfUnmet(options) {
  if (!options.skip) return;
  test(basename(process.argv[1]), options);
  await once(process, "beforeExit");
  // The runner writes its report on that event too.
  await new Promise(setImmediate);
  process.exit();
}

/** As `unless`, for what the kernel or the hardware must offer. No CI can install that, so it skips there too. */
export function unlessHostHas(isAvailable, reason) {
  return isAvailable ? {} : { skip: reason };
}

/** Only root can switch users and chroot. A getter, so that it fails where it is used and not in every importer. */
export const needsRoot = isRoot
  ? {}
  : {
      get skip() {
        return unless(false, "needs root").skip;
      },
    };
