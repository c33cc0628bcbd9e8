// Code that the worker cannot reach by its path is borrowed from the parent, file by file, through a virtual
// file system. Node's own loader works on that as on any other, so lazy imports and packages do too.
import { accessSync, closeSync, constants, fstatSync, readFileSync, statSync } from "node:fs";
import { constants as system } from "node:os";
import { resolve } from "node:path";
import { encodeFrame, FrameReader } from "../../../../ipc/frames.ts";
import type { Answer } from "../../../../ipc/messages.ts";
import { native } from "../../../../native/index.ts";
import { insideJail } from "../../../../sandbox/enter.ts";
import { hideMountPoint } from "../../core/log-error.ts";
import { type BorrowedFile, mountBorrowedFiles, systemError } from "./virtual-files.compat.ts";

const FRAME_LIMIT = 64 * 1024 * 1024;

type Borrowed = Answer<"borrow"> & { fd?: number };

/** The worker's end of the socket on which the parent lends files. */
class BorrowedFiles {
  readonly #scratch = Buffer.allocUnsafeSlow(16 * 1024);
  #socket = -1;
  #closedDirectories: readonly string[] = [];
  #mountPoint?: string;

  /** `closed` are directories that look reachable, but that Landlock keeps from this process. */
  attach(socket: number, closed: readonly string[] = []): void {
    this.#socket = socket;
    this.#closedDirectories = closed;
  }

  /** Blocks until the parent answers, as reading a file would. */
  #borrow<T>(path: string, use: (borrowed: Borrowed) => T): T {
    const reader = new FrameReader(FRAME_LIMIT);
    const descriptors: number[] = [];
    let answer: { body?: Answer<"borrow">; failure?: string } | undefined;
    native.send(this.#socket, encodeFrame({ path }), []);
    while (!answer) {
      const received = native.receive(this.#socket, this.#scratch, descriptors);
      // An answer that carries a descriptor is short, so all of it has been read.
      if (received === -system.errno.EMFILE) throw systemError("EMFILE", path);
      if (received <= 0) throw new Error("the parent no longer lends files");
      answer = reader.read(this.#scratch.subarray(0, received))[0] as typeof answer;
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
  read(path: string, withContent: boolean = false): BorrowedFile {
    return this.#borrow(path, ({ fd, realPath, entries }) =>
      fd === undefined
        ? { realPath, entries, stats: statSync("/") }
        : { realPath, stats: fstatSync(fd), content: withContent ? readFileSync(fd) : undefined },
    );
  }

  #isReachable(directory: string): boolean {
    try {
      accessSync(insideJail(directory) ?? "", constants.R_OK | constants.X_OK);
      return !this.#closedDirectories.includes(directory);
    } catch {
      return false;
    }
  }

  /** The name by which to load `path`, whose imports may come from any of `directories`. */
  loadablePath(path: string, directories: readonly string[]): string {
    if (directories.every((directory) => this.#isReachable(directory))) return insideJail(path) as string;
    if (this.#mountPoint === undefined) {
      this.#mountPoint = mountBorrowedFiles((...request) => this.read(...request));
      hideMountPoint(this.#mountPoint);
    }
    return this.#mountPoint + path;
  }

  get isMounted(): boolean {
    return this.#mountPoint !== undefined;
  }

  has(path: string): boolean {
    return this.#mountPoint !== undefined && path.startsWith(`${this.#mountPoint}/`);
  }

  /** A real descriptor, which the caller closes, for a file on the virtual file system. A directory has none. */
  open(path: string): { fd?: number; realPath: string } {
    return this.#borrow(resolve(path.slice(this.#mountPoint?.length)), ({ fd, realPath }) => ({
      fd: fd === undefined ? undefined : native.duplicate(fd),
      realPath,
    }));
  }
}

export const borrowedFiles: BorrowedFiles = new BorrowedFiles();
