// Decides what a bundle holds: the code that a local worker could read, and nothing that is the front's own.
import { lstatSync, readdirSync, type Stats } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { failure } from "../../../base/errors.ts";
import { realPathOf } from "../../../base/paths.ts";
import { MAX_BYTES, MAX_ENTRIES, type Manifest } from "../../../ipc/cluster/manifest.ts";
import { installationRoot } from "../../../native/installation.ts";
import { policies } from "../../../policies/roles.ts";
import { codeDirectoriesOf } from "../../../sandbox/code-directories.ts";
import { inspectHost } from "../../../sandbox/host.ts";
import { planSandbox } from "../../../sandbox/plan.ts";
import { Secrets } from "../../../sandbox/secrets.ts";
import { ENTER, permits, READ, type User } from "../../../sandbox/users.ts";
import { type Settings, STANDARD_OUTPUT } from "../../../settings/model.ts";
import { accessLogPaths, rootOf } from "../../../settings/queries.ts";
import { isBundled } from "./shared-settings.ts";

const ENTRIES_PER_TURN = 500;
/** History, stores, and the runtime, of which a minion has its own. */
const NEVER_BUNDLED = /\/(\.git|\.keymgr|\.minion|node_modules\/node-linux-(x64|arm64))$/;

export interface Found {
  path: string;
  size: number;
  stats: Stats;
}

export type Inventory = Pick<Manifest, "directories" | "links" | "spool"> & { files: Found[] };

interface Filter {
  /** Unset: workers have the parent's. */
  user: User | undefined;
  leavesOut(path: string, top: string): boolean;
}

export async function takeInventory(settings: Settings): Promise<Inventory> {
  const unveiled = settings.sandbox.unveiled.filter((entry) => isBundled(entry, settings)).map(({ path }) => path);
  const tops = [...new Set([...codeDirectoriesOf(settings), ...unveiled].map(realPathOf))];
  const filter = filterFor(settings);
  const entries = new Map<string, Stats>();
  let bytes = 0;
  for (const top of tops) {
    // What lies beneath another top is judged from there.
    for (const [path, stats] of walk(top, top, filter, new Set(tops))) {
      entries.set(path, stats);
      if (stats.isFile()) bytes += stats.size;
      if (entries.size > MAX_ENTRIES || bytes > MAX_BYTES) {
        throw new Error(`a bundle holds up to ${MAX_ENTRIES} files and 1 GiB, and ${top} takes it beyond that`);
      }
      if (entries.size % ENTRIES_PER_TURN === 0) await nextTurn();
    }
  }

  const where = (test: (stats: Stats) => boolean): [string, Stats][] => [...entries].filter(([, stats]) => test(stats));
  const { bodyDiskOffload, bodyDiskPath } = settings.http;
  return {
    directories: [rootOf(settings, "worker"), ...where((stats) => stats.isDirectory()).map(([path]) => path)],
    files: where((stats) => stats.isFile()).map(([path, stats]) => ({ path, size: stats.size, stats })),
    links: where((stats) => stats.isSymbolicLink())
      .map(([path]) => ({ path, target: realPathOf(path) }))
      .filter(({ path, target }) => target !== path && entries.has(target)),
    spool: bodyDiskOffload > 0 ? bodyDiskPath : undefined,
  };
}

function filterFor(settings: Settings): Filter {
  const { user, policy } = planSandbox(settings, "worker", policies.worker(settings), inspectHost());
  const secrets = new Secrets(policy.secrets);
  const logs = [...accessLogPaths(settings), settings.logFile ?? STANDARD_OUTPUT]
    .filter((path) => path !== STANDARD_OUTPUT)
    .map(realPathOf);
  const written = [settings.pidFile ?? [], settings.http.bodyDiskPath].flat().map(realPathOf);
  written.push(...settings.sandbox.unveiled.filter(({ access }) => access === "rw").map(({ path }) => path));
  return {
    user,
    leavesOut: (path, top) =>
      secrets.hides(path, top) ||
      // A rotated log has a suffix.
      logs.some((log) => path === log || path.startsWith(`${log}.`) || path.startsWith(`${log}-`)) ||
      (path !== top && (NEVER_BUNDLED.test(path) || written.includes(path) || path === installationRoot)),
  };
}

/** In order of name, so that the same files give the same version. It follows no link. */
function* walk(path: string, top: string, filter: Filter, tops: ReadonlySet<string>): Generator<[string, Stats]> {
  if ((path !== top && tops.has(path)) || filter.leavesOut(path, top)) return;
  const stats = looking(path, () => lstatSync(path, { throwIfNoEntry: false }));
  if (!stats || (path !== top && !permits(filter.user, stats, stats.isDirectory() ? ENTER : READ))) return;
  yield [path, stats];
  if (!stats.isDirectory()) return;
  for (const name of looking(path, () => readdirSync(path)).sort()) yield* walk(join(path, name), top, filter, tops);
}

function looking<T>(path: string, look: () => T): T {
  try {
    return look();
  } catch (error) {
    throw failure(`cannot bundle ${path}`, error);
  }
}
