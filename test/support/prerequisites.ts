import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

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

/** Only root can switch users and chroot. A CI that is not root skips these too. */
export const needsRoot = isRoot ? {} : { skip: "needs root" };
