import { realpathSync } from "node:fs";
import { basename, dirname, join } from "node:path";

/** Whether `path` is `directory` or lies beneath it. Both are absolute and normalised. */
export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory === "/" ? "/" : `${directory}/`);
}

/** The real path as far as it exists, and the rest as written. */
export function realPathOf(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    return join(realPathOf(dirname(path)), basename(path));
  }
}
