// The directories that `data` lines name, for an app or for the workers.

import { chownSync, constants, existsSync, fstatSync, mkdirSync, openSync, readdirSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { closing, pinnedEntriesOf, pinnedPath } from "../../base/descriptors.ts";
import { causeOf, codeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { isWithin, O_PATH, realPathOf } from "../../base/paths.ts";
import { shellWord } from "../../base/shell.ts";
import { obstacleAbove } from "../../sandbox/covers.ts";
import type { Plan } from "../../sandbox/plan.ts";
import { asUser, type User } from "../../sandbox/users.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import { openByRule, stayingIn } from "../../settings/links.ts";
import type { LocatedPath, Settings } from "../../settings/model.ts";
import { writableDirectoriesOf } from "../../settings/paths.ts";
import { targetsOf } from "../../settings/queries.ts";

/** Throws if a data directory cannot be made the user's. It changes nothing. */
export function checkData(data: readonly LocatedPath[], { directory, user }: Plan): void {
  for (const { path, at } of data.filter((entry) => existsSync(entry.path))) {
    const stats = statSync(path);
    if (!stats.isDirectory()) throw new SettingsError(at, `data: ${quoted(path)} is not a directory`);
    const real = realPathOf(path);
    const isInside = real !== directory && isWithin(real, directory);
    // A slip such as "data /var" must not give away what is somebody else's.
    if (!user || stats.uid === user.uid || isInside || readdirSync(path).every((name) => name === "lost+found"))
      continue;
    const remedy = `run: chown -R ${user.uid}:${user.gid} ${shellWord(real)}, or add: runas ${stats.uid}`;
    throw new SettingsError(
      at,
      `data: ${quoted(path)} belongs to user ${stats.uid}, not to user ${user.uid}; ${remedy}`,
    );
  }
}

export function prepareData(data: readonly LocatedPath[], plan: Plan, settings: Settings): void {
  const { user } = plan;
  const served = targetsOf(settings, "filemap").map(({ directory }) => directory);
  for (const entry of data) {
    // Workers are another user.
    const mode = served.some((directory) => isWithin(directory, entry.path)) ? 0o755 : 0o700;
    try {
      if (!existsSync(entry.path)) makeDirectory(entry, mode, user);
      if (user && statSync(entry.path).uid !== user.uid) giveData(entry, user, settings);
    } catch (error) {
      const remedy = user ? `; make it, and run: chown -R ${user.uid}:${user.gid} ${shellWord(entry.path)}` : "";
      throw new SettingsError(entry.at, `data: cannot set up ${quoted(entry.path)}: ${causeOf(error)}${remedy}`);
    }
    warnIfUnreachable(entry, plan);
  }
}

/** Through a descriptor, since the directory may lie in another that a child can write in. */
function giveData({ path }: LocatedPath, user: User, settings: Settings): void {
  const fd = openByRule(path, O_PATH, stayingIn(writableDirectoriesOf(settings)));
  const count = closing(fd, () => giveAway(`${pinnedPath(fd)}/.`, user));
  if (count > 1) log.info(`${path} now belongs to user ${user.uid}, who has it as data`);
}

/** An app gets a way past a closed directory such as /root. Workers only borrow their code from there, read-only. */
function warnIfUnreachable({ path, at }: LocatedPath, { user, application, chroot }: Plan): void {
  if (!user || chroot || application?.app !== undefined) return;
  const obstacle = obstacleAbove(realPathOf(path), user);
  if (obstacle === undefined) return;
  const remedy = `move that, or run: chmod o+x ${shellWord(obstacle)}`;
  log.warn(`${at}: data: workers may not enter ${quoted(obstacle)} on the way to ${quoted(path)}; ${remedy}`);
}

function makeDirectory({ path }: LocatedPath, mode: number, user: User | undefined): void {
  mkdirSync(dirname(path), { recursive: true, mode: 0o755 });
  try {
    // In a container, root may be unable to give a directory away.
    asUser(user, () => mkdirSync(path, { mode }));
  } catch (error) {
    if (codeOf(error) !== "EACCES") throw error;
    mkdirSync(path, { mode });
  }
}

/**
 * Follows no link, even one that is swapped in meanwhile, and skips hard-linked files. The top comes last, so its
 * owner shows that all is done.
 */
export function giveAway(path: string | Buffer, user: User): number {
  return closing(openSync(path, O_PATH | constants.O_NOFOLLOW), (fd) => {
    const stats = fstatSync(fd);
    if (stats.uid === user.uid || (!stats.isDirectory() && stats.nlink > 1)) return 0;
    const entries = stats.isDirectory() ? pinnedEntriesOf(fd) : [];
    const count = entries.reduce((sum, entry) => sum + giveAway(entry, user), 1);
    chownSync(pinnedPath(fd), user.uid, user.gid);
    return count;
  });
}
