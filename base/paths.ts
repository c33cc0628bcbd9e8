import { lstatSync, realpathSync } from "node:fs";
import { basename, dirname, join } from "node:path";

/** The flag of open() that pins a file without reading it. Node has no constant for it. */
export const O_PATH = 0o1000_0000;

/** Whether `path` is `directory` or lies beneath it. Both are absolute and normalised. */
export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory === "/" ? "/" : `${directory}/`);
}

export function isWithinAny(path: string, directories: ReadonlySet<string>): boolean {
  return directories.has(path) || (path !== dirname(path) && isWithinAny(dirname(path), directories));
}

/** The directory and each one above it, nearest first. */
export function upwardsFrom(directory: string): string[] {
  return directory === "/" ? ["/"] : [directory, ...upwardsFrom(dirname(directory))];
}

/** The real path as far as it exists, and the rest as written. */
export function realPathOf(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    return join(realPathOf(dirname(path)), basename(path));
  }
}

/** `realPathOf` for many absolute paths at one moment. It looks at each directory once. */
export class RealPaths {
  readonly #known = new Map<string, string>([["/", "/"]]);

  of(path: string): string {
    return this.#known.getOrInsertComputed(path, () => {
      const place = this.placeOf(path);
      return mayBeLink(place) ? realPathOf(place) : place;
    });
  }

  /** Where the last name stands, even if it is a link. */
  placeOf(path: string): string {
    const directory = this.of(dirname(path));
    return directory === dirname(path) ? path : join(directory, basename(path));
  }
}

function mayBeLink(path: string): boolean {
  try {
    return lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink() ?? false;
  } catch {
    return true;
  }
}
