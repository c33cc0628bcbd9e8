// The places that files are opened from, and what may be opened in each.
import { closeSync, constants, openSync, realpathSync } from "node:fs";
import { constants as system } from "node:os";
import { relative } from "node:path";
import { codeOf } from "../../../../base/errors.ts";
import { isWithin } from "../../../../base/paths.ts";
import { native } from "../../../../native/index.ts";
import { borrowedFiles } from "../../runtime/application/borrowed-files.ts";
import type { Directory } from "../../runtime/application/directories.ts";

const { EAGAIN, EISDIR, ENOENT, EXDEV } = system.errno;
/** Opening a FIFO would otherwise stall the worker. */
const WITHOUT_WAITING = constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY;

export interface Folder {
  /** The prefix plus a name is the file's path. */
  readonly prefix: string;
  /** Whether clients choose the names. */
  readonly isPublic: boolean;
  /** A descriptor, or minus errno. */
  open(name: string): number;
}

/** For paths that the application chose. */
export const anywhere: Folder = {
  prefix: "",
  isPublic: false,
  open(path): number {
    if (path.includes("\0")) return -ENOENT;
    return orErrno(() =>
      borrowedFiles.has(path) ? (borrowedFiles.open(path).fd ?? -EISDIR) : openSync(path, WITHOUT_WAITING),
    );
  },
};

export function mappedFolder(directory: Directory): Folder {
  return { prefix: `${directory.path}/`, isPublic: true, open: (name) => openInside(directory, name) };
}

export function folderAt(path: string): Folder {
  const open = borrowedFiles.has(path) ? openInsideBorrowed : openInsidePath;
  return { prefix: `${path}/`, isPublic: true, open: (name) => orErrno(() => open(path, name)) };
}

/** Turns a system error into minus its errno. */
export function orErrno(action: () => number): number {
  try {
    return action();
  } catch (error) {
    const errno: number | undefined = system.errno[codeOf(error) as keyof typeof system.errno];
    if (errno === undefined) throw error;
    return -errno;
  }
}

function openInside({ fd, path }: Directory, name: string): number {
  const opened = native.openBeneath(fd, name);
  if (opened !== -EXDEV && opened !== -EAGAIN) return opened;
  // The kernel refuses every absolute link, even one that stays inside. So resolve it, and open its target with the
  // same confinement.
  try {
    return native.openBeneath(fd, relative(realpathSync.native(path), realpathSync.native(`${path}/${name}`)) || ".");
  } catch {
    return -EXDEV;
  }
}

function openInsidePath(path: string, name: string): number {
  const fd = openSync(path, constants.O_RDONLY | constants.O_DIRECTORY);
  try {
    return openInside({ fd, path }, name);
  } finally {
    closeSync(fd);
  }
}

function openInsideBorrowed(path: string, name: string): number {
  const root = borrowedFiles.open(path);
  if (root.fd !== undefined) {
    closeSync(root.fd);
    return -ENOENT;
  }
  const { fd, realPath } = borrowedFiles.open(`${path}/${name}`);
  if (isWithin(realPath, root.realPath)) return fd ?? -EISDIR;
  if (fd !== undefined) closeSync(fd);
  return -EXDEV;
}
