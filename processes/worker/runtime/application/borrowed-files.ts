// Code that the worker cannot reach by its path is borrowed from the parent, file by file, through a virtual
// file system. Node's own loader works on that as on any other, so lazy imports and packages do too.
import { accessSync, closeSync, constants, fstatSync, readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { encodeFrame, FrameReader } from "../../../../ipc/frames.ts";
import type { Answer } from "../../../../ipc/messages.ts";
import { native } from "../../../../native/index.ts";
import { insideJail } from "../../../../sandbox/enter.ts";
import { hideMountPoint } from "../../core/log-error.ts";
import { type BorrowedFile, mountBorrowedFiles, systemError } from "./virtual-files.ts";

const FRAME_LIMIT = 64 * 1024 * 1024;

type Borrowed = Answer<"borrow"> & { fd?: number };

let lender = -1;
let closedDirectories: readonly string[] = [];
let mountPoint: string | undefined;
const scratch = Buffer.allocUnsafeSlow(16 * 1024);

/** `closed` are directories that look reachable, but that Landlock keeps from this process. */
export function borrowFilesThrough(socket: number, closed: readonly string[] = []): void {
  lender = socket;
  closedDirectories = closed;
}

/** Blocks until the parent answers, as reading a file would. */
function borrow<T>(path: string, use: (borrowed: Borrowed) => T): T {
  const reader = new FrameReader(FRAME_LIMIT);
  const descriptors: number[] = [];
  let answer: { body?: Answer<"borrow">; failure?: string } | undefined;
  native.send(lender, encodeFrame({ path }), []);
  while (!answer) {
    const received = native.receive(lender, scratch, descriptors);
    if (received <= 0) throw new Error("the parent no longer lends files");
    answer = reader.read(scratch.subarray(0, received))[0] as typeof answer;
  }
  if (!answer.body) throw systemError(answer.failure ?? "EIO", path);
  const [fd] = descriptors;
  try {
    return use({ ...answer.body, fd });
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** Only the main thread may use the socket, so it calls this on behalf of the others too. */
export function borrowFile(path: string, withContent: boolean = false): BorrowedFile {
  return borrow(path, ({ fd, realPath, entries }) =>
    fd === undefined
      ? { realPath, entries, stats: statSync("/") }
      : { realPath, stats: fstatSync(fd), content: withContent ? readFileSync(fd) : undefined },
  );
}

function isReachable(directory: string): boolean {
  try {
    accessSync(insideJail(directory) ?? "", constants.R_OK | constants.X_OK);
    return !closedDirectories.includes(directory);
  } catch {
    return false;
  }
}

/** The name by which to load `path`, whose imports may come from any of `directories`. */
export function loadablePath(path: string, directories: readonly string[]): string {
  if (directories.every(isReachable)) return insideJail(path) as string;
  if (mountPoint === undefined) {
    mountPoint = mountBorrowedFiles(borrowFile);
    hideMountPoint(mountPoint);
  }
  return mountPoint + path;
}

export function isBorrowing(): boolean {
  return mountPoint !== undefined;
}

export function isBorrowed(path: string): boolean {
  return mountPoint !== undefined && path.startsWith(`${mountPoint}/`);
}

/** A real descriptor, which the caller closes, for a file on the virtual file system. A directory has none. */
export function openBorrowed(path: string): { fd?: number; realPath: string } {
  return borrow(resolve(path.slice(mountPoint?.length)), ({ fd, realPath }) => ({
    fd: fd === undefined ? undefined : native.duplicate(fd),
    realPath,
  }));
}
