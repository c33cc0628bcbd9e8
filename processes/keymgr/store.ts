// Keymgr's working directory is its store.
import { closeSync, fsyncSync, mkdirSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import type { NamedBytes } from "./pairs.ts";

export function readStored(name: string): NamedBytes {
  return { name, bytes: readFileSync(name) };
}

/** After a crash or a full disk, the file is either as it was or complete. */
export function writeStored(name: string, content: string | Buffer): void {
  const draft = `${name}.new`;
  mkdirSync(dirname(name), { recursive: true, mode: 0o700 });
  try {
    writeFileSync(draft, content, { mode: 0o600, flush: true });
    renameSync(draft, name);
  } finally {
    rmSync(draft, { force: true });
  }
  const directory = openSync(dirname(name), "r");
  try {
    fsyncSync(directory);
  } finally {
    closeSync(directory);
  }
}
