// The virtual file system on which borrowed files appear. Relies on node:vfs, which is experimental. Each thread mounts
// its own. A task's thread loads this file before it can reach any other, so it must import only Node's modules.
import { constants, type Stats } from "node:fs";
import { constants as system } from "node:os";
import { join } from "node:path";
import { getSystemErrorMessage } from "node:util";
import { create, MemoryProvider, VirtualProvider } from "node:vfs";

// Members that the pinned runtime has and its typings leave out.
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

export interface BorrowedFile {
  realPath: string;
  stats: Stats;
  /** A directory's. */
  entries?: string[];
  /** A file's, if it was asked for. */
  content?: Uint8Array;
}

/** Blocks, and throws as node:fs would. */
export type Lender = (path: string, withContent?: boolean) => BorrowedFile;

export function systemError(code: string, path: string): Error {
  const errno = -(system.errno[code as keyof typeof system.errno] ?? system.errno.EIO);
  return Object.assign(new Error(`${code}: ${getSystemErrorMessage(errno)}, open '${path}'`), { code, errno, path });
}

class BorrowingProvider extends VirtualProvider {
  readonly #borrow: Lender;

  constructor(lender: Lender) {
    super();
    this.#borrow = lender;
  }

  override get readonly(): boolean {
    return true;
  }

  statSync(path: string): Stats {
    return this.#borrow(path).stats;
  }

  realpathSync(path: string): string {
    return this.#borrow(path).realPath;
  }

  readdirSync(path: string, options?: { withFileTypes?: boolean }): unknown[] {
    const { entries } = this.#borrow(path);
    if (!entries) throw systemError("ENOTDIR", path);
    if (!options?.withFileTypes) return entries;
    // Stats has the same is...() methods as a Dirent.
    const visible = entries.filter((name) => this.existsSync(join(path, name)));
    return visible.map((name) => Object.assign(this.statSync(join(path, name)), { name, parentPath: path }));
  }

  /** Returns a handle to a copy in memory. */
  override openSync(path: string, flags: string | number): unknown {
    if (flags !== "r" && flags !== constants.O_RDONLY) throw systemError("EROFS", path);
    const { content } = this.#borrow(path, true);
    if (!content) throw systemError("EISDIR", path);
    const copy = new MemoryProvider();
    copy.writeFileSync("/copy", Buffer.from(content.buffer, content.byteOffset, content.length));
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

/** Returns the mount point. */
export function mountBorrowedFiles(lender: Lender): string {
  return create(new BorrowingProvider(lender)).mount();
}
