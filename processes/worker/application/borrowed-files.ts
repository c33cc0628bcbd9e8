// Code that the worker cannot reach by its path is borrowed from the parent, file by file, through a virtual
// file system. Node's own loader works on that as on any other, so lazy imports and packages do too.
import { accessSync, closeSync, constants, fstatSync, readFileSync, type Stats, statSync } from "node:fs";
import { constants as system } from "node:os";
import { join, resolve } from "node:path";
import { getSystemErrorMessage } from "node:util";
import { create, MemoryProvider, VirtualProvider } from "node:vfs";
import { encodeFrame, FrameReader } from "../../../ipc/frames.ts";
import type { Answer } from "../../../ipc/messages.ts";
import { native } from "../../../native/index.ts";
import { insideJail } from "../../../sandbox/enter.ts";

// What the pinned runtime has, and its typings leave out.
declare module "node:vfs" {
  interface VirtualProvider {
    existsSync(path: string): boolean;
    writeFileSync(path: string, content: Buffer): void;
    openSync(path: string, flags: string | number): unknown;
  }
  interface VirtualFileSystem {
    mount(): string;
  }
}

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

function systemError(code: string, path: string): Error {
  const errno = -(system.errno[code as keyof typeof system.errno] ?? system.errno.EIO);
  return Object.assign(new Error(`${code}: ${getSystemErrorMessage(errno)}, open '${path}'`), { code, errno, path });
}

class BorrowingProvider extends VirtualProvider {
  override get readonly(): boolean {
    return true;
  }

  statSync(path: string): Stats {
    return borrow(path, ({ fd }) => (fd === undefined ? statSync("/") : fstatSync(fd)));
  }

  realpathSync(path: string): string {
    return borrow(path, ({ realPath }) => realPath);
  }

  readdirSync(path: string, options?: { withFileTypes?: boolean }): unknown[] {
    const entries = borrow(path, (borrowed) => borrowed.entries);
    if (!entries) throw systemError("ENOTDIR", path);
    if (!options?.withFileTypes) return entries;
    // Stats answer the same questions as a directory entry.
    const visible = entries.filter((name) => this.existsSync(join(path, name)));
    return visible.map((name) => Object.assign(this.statSync(join(path, name)), { name, parentPath: path }));
  }

  /** The handle is one to a private copy. */
  override openSync(path: string, flags: string | number): unknown {
    if (flags !== "r" && flags !== constants.O_RDONLY) throw systemError("EROFS", path);
    const content = borrow(path, ({ fd }) => (fd === undefined ? undefined : readFileSync(fd)));
    if (!content) throw systemError("EISDIR", path);
    const copy = new MemoryProvider();
    copy.writeFileSync("/copy", content);
    return copy.openSync("/copy", "r");
  }

  async stat(path: string): Promise<Stats> {
    return this.statSync(path);
  }

  async readdir(path: string, options?: { withFileTypes?: boolean }): Promise<unknown[]> {
    return this.readdirSync(path, options);
  }

  async open(path: string, flags: string | number): Promise<unknown> {
    return this.openSync(path, flags);
  }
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
  mountPoint ??= create(new BorrowingProvider()).mount();
  return mountPoint + path;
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

/** Makes the paths in a message read as they do outside. */
export function withoutLoanPrefix(text: string): string {
  return mountPoint ? text.replaceAll(mountPoint, "") : text;
}
