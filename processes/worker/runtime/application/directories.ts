import { insideJail } from "../../../../sandbox/enter.ts";

export interface Directory {
  fd: number;
  /** A path that leads to it from inside the sandbox. */
  path: string;
}

const directories = new Map<string, Directory>();

/** The parent opens the configured directories, because the worker's user may be unable to reach them by path. */
export function keepDirectory(path: string, fd: number): void {
  const inside = insideJail(path);
  directories.set(path, { fd, path: inside === path || inside === undefined ? `/proc/self/fd/${fd}` : inside });
}

/** Takes one of the paths of `workerDirectories`. */
export function givenDirectory(path: string): Directory {
  const directory = directories.get(path);
  if (!directory) throw new Error(`the worker was not given the directory ${path}`);
  return directory;
}
