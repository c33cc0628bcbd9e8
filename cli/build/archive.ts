// The files that an executable carries. bootstrap.ts unpacks them. Not tar: a start must compare each file
// and replace a damaged one by rename, while other servers may be running from the same directory.
import { createHash } from "node:crypto";
import { dirname } from "node:path";
import { zstdCompressSync } from "node:zlib";

/** Node's format for what it embeds ends at 2 GiB, and a start holds all of it in memory. */
const SIZE_LIMIT = 1024 ** 3;

export type Entry = { path: string } & (
  | { kind: "directory" }
  | { kind: "link"; target: string }
  | { kind: "file"; size: number; mode: number; modified: number }
);

export interface Index {
  name: string;
  digest: string;
  /** Defaults, for variables that are not set. */
  environment: Record<string, string>;
  /** A directory comes ahead of what is in it, and files come in the order of their contents. */
  entries: Entry[];
}

export class Archive {
  readonly #entries = new Map<string, Entry>();
  readonly #contents: Buffer[] = [];
  #size = 0;

  has(path: string): boolean {
    return this.#entries.has(path);
  }

  addDirectory(path: string): void {
    if (path !== ".") this.#add({ path, kind: "directory" });
  }

  addLink(path: string, target: string): void {
    this.#add({ path, kind: "link", target });
  }

  addFile(path: string, content: Buffer, { mode, mtimeMs } = { mode: 0, mtimeMs: 0 }): void {
    this.#size += content.length;
    if (this.#size > SIZE_LIMIT) throw new Error(`the project is over 1 GiB; add "exclude" lines to conf/build.conf`);
    const facts = { size: content.length, mode: mode & 0o100 ? 0o755 : 0o644, modified: mtimeMs / 1000 };
    if (this.#add({ path, kind: "file", ...facts })) this.#contents.push(content);
  }

  finish(name: string, environment: Index["environment"]): { index: Index; contents: Buffer } {
    const entries = [...this.#entries.values()];
    const contents = zstdCompressSync(Buffer.concat(this.#contents));
    const digest = createHash("sha256").update(JSON.stringify(entries)).update(contents).digest("hex").slice(0, 16);
    return { index: { name, digest, environment, entries }, contents };
  }

  #add(entry: Entry): boolean {
    if (this.has(entry.path)) return false;
    this.addDirectory(dirname(entry.path));
    this.#entries.set(entry.path, entry);
    return true;
  }
}
