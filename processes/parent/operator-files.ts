// Opening files that the configuration names, as a parent that may be root.
import { closeSync, constants, fstatSync, type Stats, statSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf, codeOf } from "../../base/errors.ts";
import { readLimited } from "../../base/read-limited.ts";
import { asUser } from "../../sandbox/users.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import { openByRule, type Place, stayingIn } from "../../settings/links.ts";
import type { LocatedPath, Settings } from "../../settings/model.ts";
import { writableDirectoriesOf } from "../../settings/paths.ts";

/** The revocation list of a large CA has tens of megabytes. */
const MAX_PUBLIC_FILE = 256 * 1024 * 1024;

/** Where children have been allowed to write. One of an earlier generation may still be draining. */
const writable = new Set<string>();
const staysInWritable = stayingIn(writable);

/** Comes before any file of these settings is opened. */
export function noteWritableDirectories(settings: Settings): void {
  for (const directory of writableDirectoriesOf(settings)) writable.add(directory);
}

/** Another user who can write in a directory could plant a link there, and have the parent open any file for it. */
function refusePlantedLink(link: Place, target: Place | undefined): void {
  if (link.owner !== process.getuid?.() && link.owner !== target?.owner) {
    throw new Error(`the link ${link.path} and its target belong to different users`);
  }
  staysInWritable(link, target);
}

/** In a container, root may have no power over other users' files except to become their owner. */
function asOwnerIfNeeded<T>(path: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (codeOf(error) !== "EACCES" || process.geteuid?.() !== 0) throw error;
    return asUser(nearestOwner(path), action);
  }
}

function openAsOwnerIfNeeded(path: string, flags: number): number {
  return asOwnerIfNeeded(path, () => openByRule(path, flags, refusePlantedLink));
}

/** Undefined if it cannot be looked at. Opening it will say why. */
export function statsOf(path: string): Stats | undefined {
  try {
    return asOwnerIfNeeded(path, () => statSync(path));
  } catch {
    return undefined;
  }
}

function nearestOwner(path: string): { uid: number; gid: number } {
  try {
    return statSync(path);
  } catch {
    return nearestOwner(dirname(path));
  }
}

/** Never waits. A FIFO that nobody reads yet is opened at both ends, and keeps its lines for the first reader. */
export function openToAppend(path: string): number {
  const flags = constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK | constants.O_NOCTTY;
  try {
    return openAsOwnerIfNeeded(path, flags | constants.O_WRONLY);
  } catch (error) {
    if (codeOf(error) !== "ENXIO") throw error;
    return openAsOwnerIfNeeded(path, flags | constants.O_RDWR);
  }
}

/** Opens a regular file without reading it. */
export function openToRead(file: LocatedPath): number {
  return openWithStats(file).fd;
}

export function openWithStats({ path, at }: LocatedPath): { fd: number; stats: Stats } {
  let fd: number;
  try {
    fd = openAsOwnerIfNeeded(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    throw new SettingsError(at, `cannot open ${quoted(path)}: ${causeOf(error)}`);
  }
  const stats = fstatSync(fd);
  if (stats.isFile()) return { fd, stats };
  closeSync(fd);
  throw new SettingsError(at, `${quoted(path)} is not a regular file`);
}

/** Never for a file that holds a key. */
export function readPublicFile(file: LocatedPath): string {
  const fd = openToRead(file);
  try {
    return readLimited(fd, MAX_PUBLIC_FILE).toString("latin1");
  } catch (error) {
    throw new SettingsError(file.at, `cannot read ${quoted(file.path)}: ${causeOf(error)}`);
  } finally {
    closeSync(fd);
  }
}
