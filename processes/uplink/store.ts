// The store is this process's working directory. `files` holds each content once, under its hash. Each version is a
// directory of hard links to those, in which every file has the path that it has on the front.
import { createHash } from "node:crypto";
import { constants, createReadStream, existsSync } from "node:fs";
import { copyFile, link, mkdir, readdir, rename, rm, stat, symlink, writeFile } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { type BundledFile, type Manifest, MINION_DATA } from "../../ipc/cluster/manifest.ts";

const FILES = "files";
const DRAFT = "draft";
const AT_ONCE = 16;
const DIRECTORY = { recursive: true, mode: 0o755 };
/** Workers are another user. They can make their unnamed files in it, and nobody can list it. */
const SPOOL_MODE = 0o1733;

type Fetch = (file: BundledFile) => AsyncIterable<Buffer>;

/** Makes the version's directory, whole or not at all. Resolves with the files that had to be fetched. */
export async function unpack(version: string, manifest: Manifest, fetch: Fetch): Promise<BundledFile[]> {
  const { files } = manifest;
  if (existsSync(version) && (await damaged(files, ({ path }) => join(version, path))).length === 0) return [];
  await mkdir(FILES, DIRECTORY);
  const missing = await damaged([...new Map(files.map((file) => [storedAt(file), file])).values()], storedAt);
  await forEach(missing, async (file) => {
    const part = `${storedAt(file)}.part`;
    await writeFile(part, fetch(file), { mode: file.isExecutable ? 0o755 : 0o644 });
    await rename(part, storedAt(file));
  });
  await remove(DRAFT);
  await layOut(manifest);
  await remove(version);
  await rename(DRAFT, version);
  return missing;
}

/** Removes all other versions, and the files that only they had. */
export async function prune(versions: readonly string[]): Promise<void> {
  for (const name of await readdir(".")) if (/^[\da-f]{64}$/.test(name) && !versions.includes(name)) await remove(name);
  await forEach(await readdir(FILES), async (name) => {
    if ((await stat(join(FILES, name))).nlink === 1) await remove(join(FILES, name));
  });
}

/** All directories come first and links last, so nothing is ever made through a link. */
async function layOut({ directories, files, links, data, spool }: Manifest): Promise<void> {
  const parents = [...files, ...links, ...data].map(({ path }) => dirname(path));
  for (const path of new Set([...directories, ...parents, dirname(spool ?? "/")])) await mkdir(DRAFT + path, DIRECTORY);
  if (spool) await mkdir(DRAFT + spool, { ...DIRECTORY, mode: SPOOL_MODE });
  await forEach(files, (file) => {
    const [from, to] = [storedAt(file), DRAFT + file.path];
    // Not every file system has hard links, and Landlock's first version forbids these.
    return link(from, to).catch(() => copyFile(from, to, constants.COPYFILE_EXCL));
  });
  // The search for an application's package ends here, and never comes to one of the minion's own.
  const boundary = join(DRAFT, "package.json");
  if (!existsSync(boundary)) await writeFile(boundary, "{}\n", { mode: 0o644 });
  for (const { path, target } of links) await symlink(relative(dirname(path), target) || ".", DRAFT + path);
  for (const { path, name } of data) {
    await symlink(join(relative(dirname(path), "/"), "../..", MINION_DATA, name), DRAFT + path);
  }
}

function storedAt({ hash, isExecutable }: BundledFile): string {
  return join(FILES, isExecutable ? `${hash}.x` : hash);
}

/** Those that are absent from their place, or are not what their hash says. */
async function damaged(files: readonly BundledFile[], placeOf: (file: BundledFile) => string): Promise<BundledFile[]> {
  const found: BundledFile[] = [];
  await forEach(files, async (file) => {
    if ((await hashOf(placeOf(file)).catch(() => undefined)) !== file.hash) found.push(file);
  });
  return found;
}

async function hashOf(path: string): Promise<string> {
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(path)) hash.update(chunk);
  return hash.digest("hex");
}

function remove(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true });
}

/** Several at a time. After a failure it starts no more, and rejects once none is running. */
async function forEach<T>(items: readonly T[], action: (item: T) => Promise<void>): Promise<void> {
  const queue = items.values();
  const errors: unknown[] = [];
  const work = async (): Promise<void> => {
    for (const item of queue) if (errors.length === 0) await action(item).catch((error) => errors.push(error));
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  if (errors.length > 0) throw errors[0];
}
