import { closeSync, readdirSync, readlinkSync } from "node:fs";

export function closing<T>(fd: number, use: (fd: number) => T): T {
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** A path to the open file itself, which no rename or link can lead elsewhere. */
export function pinnedPath(fd: number): string {
  return `/proc/self/fd/${fd}`;
}

/** Where the open file is now. */
export function currentPathOf(fd: number): string {
  return readlinkSync(pinnedPath(fd));
}

/** The paths of an open directory's entries, by way of its descriptor. A name need not be UTF-8. */
export function pinnedEntriesOf(fd: number): Buffer[] {
  const directory = Buffer.from(`${pinnedPath(fd)}/`);
  return readdirSync(directory, "buffer").map((name) => Buffer.concat([directory, name]));
}
