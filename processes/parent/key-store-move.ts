// When the start directory is a link that now leads to another release, keymgr's store moves along. Otherwise the new
// release would order new certificates under a new account, and the old ones would be deleted with the old release.
// The store is only renamed, so the parent reads no key, and owners and modes stay.
import { existsSync, lstatSync, readdirSync, renameSync } from "node:fs";
import { join, relative } from "node:path";
import { causeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { isWithin, realPathOf } from "../../base/paths.ts";
import { policies } from "../../policies/roles.ts";
import type { Settings } from "../../settings/model.ts";
import { acmeNames, keyStoreOf, rootOf, StoreEntry } from "../../settings/queries.ts";

const ADVICE = `keep it outside the releases, with "privsep keymgr { root DIRECTORY }"`;

type Rename = [from: string, to: string];

/**
 * Returns a function that moves it back, or undefined if nothing had to move.
 * `running` are the settings of all the workers that still run.
 */
export function moveKeyStore(old: Settings, next: Settings, running: readonly Settings[]): (() => void) | undefined {
  const store = keyStoreOf(old);
  const from = realPathOf(store);
  if (old.directory === next.directory || !isWithin(from, old.directory) || !existsSync(from)) return undefined;
  const [oldRoot, nextRoot] = [rootOf(old, "keymgr"), rootOf(next, "keymgr")];
  const to = realPathOf(join(nextRoot, relative(oldRoot, store)));
  if (from === to) return undefined;
  // The operator has given the new release another store.
  const isElsewhere = !isWithin(to, next.directory);
  if (isElsewhere ? holdsKeys(to) : relative(old.directory, oldRoot) !== relative(next.directory, nextRoot)) {
    log.warn(`keymgr now uses ${keyStoreOf(next)}, and what it kept in ${from} stays there`);
    return undefined;
  }

  // A store that is keymgr's root holds the release's own files too.
  const names = store === oldRoot ? Object.values(StoreEntry) : [""];
  const moves = names.map((name): Rename => [join(from, name), join(to, name)]).filter(([path]) => existsSync(path));
  if (moves.length === 0) return undefined;
  const done: Rename[] = [];
  const undo = (): void => {
    for (const [source, target] of done.toReversed()) renameSync(target, source);
  };
  try {
    requireUnreadable(to, running);
    requireUnreadable(from, [next]);
    for (const rename of moves.flatMap(renamesFor)) {
      renameSync(...rename);
      done.push(rename);
    }
  } catch (error) {
    undo();
    throw new Error(`cannot move keymgr's store from ${from} to ${to}: ${causeOf(error)}; ${ADVICE}`);
  }
  log.info(`moved keymgr's store from ${from} to ${to}`);
  return undo;
}

/** Whether keymgr's store lies in the release's own directory. */
export function holdsKeyStore(settings: Settings): boolean {
  return isWithin(realPathOf(keyStoreOf(settings)), settings.directory);
}

/** Only a reload or an upgrade knows both releases, so after a restart the store would stay behind. */
export function warnOfStoreInRelease(settings: Settings, link: string): void {
  if (acmeNames(settings).length === 0 || !holdsKeyStore(settings)) return;
  if (!lstatSync(link, { throwIfNoEntry: false })?.isSymbolicLink()) return;
  log.warn(`keymgr's store follows the link ${link} on a reload, but not on a restart; ${ADVICE}`);
}

function holdsKeys(store: string): boolean {
  if (!existsSync(store)) return false;
  try {
    return Object.values<string>(StoreEntry).some((name) => readdirSync(store).includes(name));
  } catch {
    return true;
  }
}

/** A sandbox hides only the places that were known when its worker started. */
function requireUnreadable(store: string, running: readonly Settings[]): void {
  for (const settings of running) {
    if (realPathOf(keyStoreOf(settings)) === store) continue;
    const grant = policies.worker(settings).paths.find(({ path }) => isWithin(store, realPathOf(path)));
    if (grant) throw new Error(`workers can read ${grant.path}`);
  }
}

/** What stands in the way, such as the copy that came with a copied release, changes places with it. */
function renamesFor([from, to]: Rename): Rename[] {
  if (!lstatSync(to, { throwIfNoEntry: false })) return [[from, to]];
  const aside = `${to}.${process.pid}`;
  return [
    [to, aside],
    [from, to],
    [aside, from],
  ];
}
