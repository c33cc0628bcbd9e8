// The first code that a built executable runs. It is embedded by itself, so it can import no package.
//
// Started by a user, it unpacks the server and the project, and executes itself again under the same pid.
// Started with Node's arguments, as on that second start and for every child, it behaves as Node.
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, isAbsolute, join } from "node:path";
import { pathToFileURL } from "node:url";
import { execve } from "../../base/execve.compat.ts";
import type { Index } from "./archive.ts";
import { hideModules, readTextAsset, readZstdAsset, runMain } from "./sea.compat.ts";

const TITLE = "--title=";
const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;
const uid = process.geteuid?.() ?? 0;

function ancestorsOf(path: string): string[] {
  return path === "/" ? [] : [dirname(path), ...ancestorsOf(dirname(path))];
}

function cacheDirectories(): string[] {
  const { REDOUBT_CACHE, CACHE_DIRECTORY, XDG_CACHE_HOME, HOME = "" } = process.env;
  if (REDOUBT_CACHE) return [REDOUBT_CACHE];
  const own = uid === 0 ? "/var/cache/redoubt" : join(XDG_CACHE_HOME || join(HOME, ".cache"), "redoubt");
  return [CACHE_DIRECTORY ?? "", own, "/var/tmp", tmpdir()].filter((path) => isAbsolute(path));
}

/** Makes a directory in the cache. Throws if another user could read, change or replace it. */
function privateDirectory(cache: string, name: string): string {
  fs.mkdirSync(cache, { recursive: true, mode: 0o700 });
  const directory = join(fs.realpathSync(cache), name);
  for (const ancestor of ancestorsOf(directory)) {
    const { uid: owner, mode } = fs.lstatSync(ancestor);
    if ((owner !== 0 && owner !== uid) || (mode & WRITABLE_BY_OTHERS && !(mode & STICKY))) {
      throw new Error(`another user can change ${ancestor}`);
    }
  }
  fs.mkdirSync(directory, { recursive: true, mode: 0o700 });
  const stats = fs.lstatSync(directory);
  if (!stats.isDirectory() || stats.uid !== uid || stats.mode & 0o077) {
    throw new Error(`${directory} is not this user's alone`);
  }
  return directory;
}

/** Writes what is missing or differs, each file by rename, so another start may be doing the same. */
function unpack({ entries }: Index, directory: string): void {
  const contents = readZstdAsset("contents");
  const draft = join(directory, `.draft-${crypto.randomUUID()}`);
  let offset = 0;
  for (const entry of entries) {
    const path = join(directory, entry.path);
    const present = fs.lstatSync(path, { throwIfNoEntry: false });
    if (entry.kind === "directory") {
      if (!present) fs.mkdirSync(path, { recursive: true, mode: 0o755 });
      continue;
    }
    if (entry.kind === "link") {
      if (present?.isSymbolicLink() && fs.readlinkSync(path) === entry.target) continue;
      fs.symlinkSync(entry.target, draft);
    } else {
      const content = contents.subarray(offset, offset + entry.size);
      offset += entry.size;
      if (present?.isFile() && fs.readFileSync(path).equals(content)) continue;
      fs.writeFileSync(draft, content, { mode: entry.mode });
      fs.utimesSync(draft, entry.modified, entry.modified);
    }
    fs.renameSync(draft, path);
  }
}

function unpackInCache(index: Index): string {
  const reasons: string[] = [];
  for (const cache of cacheDirectories()) {
    try {
      const directory = privateDirectory(cache, `${index.name}-${uid}-${index.digest}`);
      unpack(index, directory);
      // This fails on a file system that is mounted noexec.
      fs.accessSync(join(directory, "redoubt/dist/native/launcher"), fs.constants.X_OK);
      return directory;
    } catch (error) {
      reasons.push(`\n  ${cache}: ${(error as Error).message}`);
    }
  }
  console.error(`${index.name}: cannot unpack; set REDOUBT_CACHE to a directory of this user's own${reasons.join("")}`);
  process.exit(1);
}

function start(args: string[]): void {
  const index: Index = JSON.parse(readTextAsset("index"));
  // Children of other users read these files through the parent, which goes by their modes.
  const umask = process.umask(0o022);
  const main = join(unpackInCache(index), "redoubt/dist/cli/main.js");
  process.umask(umask);
  execve([process.execPath, TITLE + index.name, main, ...args], { ...index.environment, ...process.env });
}

/** A search for an optional package that is absent would go on to /tmp/node_modules, which anyone can make. */
function hideWorldWritableLibraries(entry: string): void {
  const hidden = ancestorsOf(entry)
    .filter((directory) => fs.statSync(directory).mode & WRITABLE_BY_OTHERS)
    .map((directory) => pathToFileURL(join(directory, "node_modules/")).pathname);
  if (hidden.length === 0) return;
  hideModules((url) => hidden.some((path) => url.includes(path)));
}

/** The flags that Redoubt gives Node are built in, so all but the title are ignored. */
function runAsNode(args: string[]): void {
  const flags = args.splice(
    0,
    args.findIndex((word) => !word.startsWith("-")),
  );
  process.argv = [process.execPath, ...args];
  process.execArgv = flags;
  process.title = (flags[0] as string).slice(TITLE.length);
  hideWorldWritableLibraries(args[0] as string);
  runMain(args[0] as string);
}

const args = process.argv.slice(2);
if (args[0]?.startsWith(TITLE)) runAsNode(args);
else start(args);
