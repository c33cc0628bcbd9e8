// Finds the present version of a file. A hit in the cache costs at most one stat.
import { hash } from "node:crypto";
import { closeSync, fstatSync, readSync, type Stats, statSync } from "node:fs";
import { constants } from "node:os";
import { native } from "../../../../native/index.ts";
import { ContentCache } from "./cache.ts";
import { type Content, type HeldContent, isSameVersion, isSettled, lastModifiedOf, SMALL } from "./content.ts";
import { type Folder, orErrno } from "./folders.ts";
import { fileLibraries } from "./libraries.ts";
import { RecentLookups } from "./recent-lookups.ts";

const { EACCES, EISDIR, ENAMETOOLONG, ENOENT } = constants.errno;

/** In UTF-16 units, so that a name also fits the parent's limit on a request to borrow it. */
const MAX_NAME = 2048;
const HIDDEN = /(^|\/)\.(?!\/|well-known(\/|$))|\0/;
const PRIVATE_KEY = /^-----BEGIN [A-Z\d ]*PRIVATE KEY( BLOCK)?-----\r?$/m;
/** A page may well show a sample key. */
const PAGE = /\.html?$/i;

export const cache: ContentCache = new ContentCache(fileLibraries);
const recentLookups = new RecentLookups();

/** The content, which the caller passes to `closeAfter`, or minus errno. */
export function lookUp(folder: Folder, name: string): Content | number {
  if (name.length > MAX_NAME) return -ENAMETOOLONG;
  if (folder.isPublic && HIDDEN.test(name)) return -ENOENT;

  // The folder is part of the key: what one may open, another may not.
  const key = `${folder.prefix}\0${name}`;
  const checked = recentLookups.get(key);
  if (checked) return checked;
  const known = cache.get(key);
  if (known) {
    if (isStillAt(folder.prefix + name, known)) return recentLookups.keep(key, known);
    cache.delete(key);
  }

  const fd = folder.open(name);
  const content = fd < 0 ? fd : contentOf(fd);
  if (typeof content === "number" || !content.bytes) return content;
  if (folder.isPublic && !PAGE.test(name) && holdsPrivateKey(content)) return -EACCES;
  if (isSettled(content.stats)) cache.set(key, content);
  return content;
}

/** Uses the path and not a descriptor, so that it also notices a directory or a link being swapped. */
function isStillAt(path: string, { stats }: Content): boolean {
  try {
    return isSameVersion(statSync(path), stats);
  } catch {
    return false;
  }
}

/** Takes over the descriptor. */
function contentOf(fd: number): Content | number {
  let isKept = false;
  try {
    const stats = fstatSync(fd);
    if (!stats.isFile()) return stats.isDirectory() ? -EISDIR : -ENOENT;
    const lastModified = lastModifiedOf(stats);
    if (stats.size <= SMALL) {
      const bytes = readSmall(fd, stats);
      return { bytes, size: bytes.length, tag: tagOf(bytes), lastModified, stats };
    }
    // Checks that a descriptor is free. The connection needs one later, when it is too late for a 503.
    const spare = orErrno(() => native.duplicate(fd));
    if (spare < 0) return spare;
    closeSync(spare);
    isKept = true;
    const { dev, ino, size, mtimeMs, ctimeMs } = stats;
    return { fd, size, tag: tagOf(`${dev} ${ino} ${size} ${mtimeMs} ${ctimeMs}`, "v"), lastModified, stats };
  } finally {
    if (!isKept) closeSync(fd);
  }
}

function readSmall(fd: number, { size }: Stats): Buffer {
  // Not from the shared pool, all of which a cached slice would keep alive.
  const bytes = Buffer.allocUnsafeSlow(size);
  return bytes.subarray(0, readSync(fd, bytes, 0, size, 0));
}

/** `mark` keeps tags made from metadata apart from those made from content, so that the two cannot collide. */
function tagOf(data: string | Buffer, mark: string = ""): string {
  return mark + hash("sha256", data, "base64url").slice(0, 22);
}

/** The sandbox hides the configured keys. This catches copies, and hosts without Landlock. */
function holdsPrivateKey({ bytes }: HeldContent): boolean {
  return PRIVATE_KEY.test(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1"));
}
