// Keymgr's working directory is its store.
import {
  closeSync,
  fstatSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  type Stats,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import type { NamedBytes } from "./pairs.ts";

const PRIVATE = { mode: 0o600, flush: true };

export function readStored(name: string): NamedBytes {
  return { name, bytes: readFileSync(name) };
}

/** Undefined if it cannot be read. It opens the file, because NFS may answer a mere stat from its cache. */
export function statsOfStored(name: string): Stats | undefined {
  let fd: number | undefined;
  try {
    fd = openSync(name, "r");
    return fstatSync(fd);
  } catch {
    return undefined;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** After a crash or a full disk, the file is either as it was or complete. */
export function writeStored(name: string, content: string): void {
  const draft = `${name}.new`;
  makeDirectories(dirname(name));
  try {
    writeFileSync(draft, content, PRIVATE);
    renameStored(draft, name);
  } finally {
    rmSync(draft, { force: true });
  }
}

/** For a small file that is absent or empty, in a directory that keymgr may be unable to write in. */
export function fillStored(name: string, content: string): void {
  const fd = openSync(name, "w", PRIVATE.mode);
  try {
    writeFileSync(fd, content, PRIVATE);
  } catch (error) {
    truncateSync(name);
    throw error;
  } finally {
    closeSync(fd);
  }
}

/** Within one directory. It is on the disk before any later change. */
export function renameStored(from: string, to: string): void {
  renameSync(from, to);
  syncDirectory(dirname(to));
}

export function makeDirectories(path: string): void {
  if (mkdirSync(path, { recursive: true, mode: 0o700 })) syncDirectory(dirname(path));
}

function syncDirectory(path: string): void {
  const directory = openSync(path, "r");
  try {
    fsyncSync(directory);
  } finally {
    closeSync(directory);
  }
}
