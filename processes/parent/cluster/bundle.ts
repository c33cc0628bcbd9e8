// Takes a copy of the application, so that a minion which joins later gets what was deployed and not what is on disk.
import { createHash } from "node:crypto";
import { closeSync, constants, fstatSync, openSync, readSync, writeSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { failure } from "../../../base/errors.ts";
import { type BundledFile, MAX_MANIFEST, type Manifest, sizeOf, versionOf } from "../../../ipc/cluster/manifest.ts";
import { native } from "../../../native/index.ts";
import type { Settings } from "../../../settings/model.ts";
import { type Found, takeInventory } from "./inventory.ts";
import { withDefaultsNamed } from "./settings-skew.ts";
import { sharedSettingsOf } from "./shared-settings.ts";

const PIECE = 1024 * 1024;
/** The copy yields to the event loop after each chunk. */
const PIECES_PER_TURN = 32;

export interface Bundle {
  version: string;
  manifest: string;
  /** Memory that holds the manifest's files, end to end. The caller closes it. */
  contents: number;
  summary: string;
}

/** `configuration` are the files that the settings came from. */
export async function pack(settings: Settings, configuration: readonly string[], args: string[]): Promise<Bundle> {
  const sharedSettings = withDefaultsNamed(sharedSettingsOf(settings, args));
  const { files: found, ...layout } = await takeInventory(settings, configuration);
  const contents = native.createSharedMemory("redoubt-bundle", sizeOf(found) || 1);
  try {
    const files = await copy(found, contents);
    const manifest = JSON.stringify({ settings: sharedSettings, ...layout, files } satisfies Manifest);
    if (Buffer.byteLength(manifest) > MAX_MANIFEST) throw new Error("the bundle's list of files is too long");
    return {
      version: versionOf(manifest),
      manifest,
      contents,
      summary: `${files.length} files, ${sizeOf(files)} bytes`,
    };
  } catch (error) {
    closeSync(contents);
    throw error;
  }
}

async function copy(found: readonly Found[], contents: number): Promise<BundledFile[]> {
  const files: BundledFile[] = [];
  const piece = Buffer.allocUnsafeSlow(PIECE);
  let position = 0;
  let pieces = 0;
  for (const file of found) {
    const hash = createHash("sha256");
    const fd = open(file);
    let size = 0;
    try {
      // A file that grows meanwhile is copied up to its original size.
      for (let length = 1; length > 0 && size < file.size; size += length) {
        length = readSync(fd, piece, 0, Math.min(PIECE, file.size - size), size);
        hash.update(piece.subarray(0, length));
        position += writeSync(contents, piece, 0, length, position);
        if (++pieces % PIECES_PER_TURN === 0) await nextTurn();
      }
    } finally {
      closeSync(fd);
    }
    files.push({ path: file.path, hash: hash.digest("hex"), size, isExecutable: (file.stats.mode & 0o111) !== 0 });
  }
  return files;
}

/** It must be the file that was checked: a rename or a new link could have swapped it for a key. */
function open({ path, stats }: Found): number {
  let fd: number;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  } catch (error) {
    throw failure(`cannot bundle ${path}`, error);
  }
  const { dev, ino } = fstatSync(fd);
  if (dev === stats.dev && ino === stats.ino) return fd;
  closeSync(fd);
  throw new Error(`cannot bundle ${path}: it was replaced while the bundle was being made`);
}
