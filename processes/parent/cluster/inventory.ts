// Decides what a bundle holds: the code that a local worker or app could read, and nothing that is the front's own.

import { lstatSync, readdirSync, type Stats } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { failure } from "../../../base/errors.ts";
import { realPathOf } from "../../../base/paths.ts";
import { MAX_BYTES, MAX_ENTRIES, type Manifest } from "../../../ipc/cluster/manifest.ts";
import { installationRoot } from "../../../native/installation.ts";
import { enclosingManifestOf } from "../../../policies/app.ts";
import { policies } from "../../../policies/roles.ts";
import { codeDirectoriesOf } from "../../../sandbox/code-directories.ts";
import { inspectHost } from "../../../sandbox/host.ts";
import { type Plan, planSandbox } from "../../../sandbox/plan.ts";
import { Secrets } from "../../../sandbox/secrets.ts";
import { ENTER, permits, READ, type User } from "../../../sandbox/users.ts";
import { type Settings, STANDARD_OUTPUT } from "../../../settings/model.ts";
import { accessLogPaths, rootOf, writablePathsOf } from "../../../settings/queries.ts";
import { planApps } from "../apps/plan.ts";
import { dataLinksOf } from "./data.ts";
import { isBundled } from "./shared-settings.ts";

const ENTRIES_PER_TURN = 500;
/** Version control, key and bundle stores, and the runtime: a minion has its own. */
const NEVER_BUNDLED = /\/(\.git|\.keymgr|\.minion(-data)?|node_modules\/node-linux-(x64|arm64))$/;

export interface Found {
  path: string;
  size: number;
  stats: Stats;
}

export type Inventory = Pick<Manifest, "directories" | "links" | "data" | "spool"> & { files: Found[] };

/** What one kind of process reads. */
interface Reader {
  tops: ReadonlySet<string>;
  /** Unset: it has the parent's. */
  user: User | undefined;
  leavesOut(path: string, top: string): boolean;
}

/** `configuration` are the files that the settings came from. */
export async function takeInventory(settings: Settings, configuration: readonly string[]): Promise<Inventory> {
  const data = dataLinksOf(settings);
  const entries = new Map<string, Stats>();
  let bytes = 0;
  for (const reader of readersOf(settings, configuration)) {
    for (const top of reader.tops) {
      for (const [path, stats] of walk(top, top, reader)) {
        if (entries.has(path)) continue;
        entries.set(path, stats);
        if (stats.isFile()) bytes += stats.size;
        if (entries.size > MAX_ENTRIES || bytes > MAX_BYTES) {
          throw new Error(`a bundle holds up to ${MAX_ENTRIES} files and 1 GiB, and ${top} takes it beyond that`);
        }
        if (entries.size % ENTRIES_PER_TURN === 0) await nextTurn();
      }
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
    data,
    spool: bodyDiskOffload > 0 ? bodyDiskPath : undefined,
  };
}

function readersOf(settings: Settings, configuration: readonly string[]): Reader[] {
  const host = inspectHost();
  const isKeptBack = keptBack(settings, configuration);
  const readerOf = ({ user, policy }: Plan, tops: string[]): Reader => {
    const secrets = new Secrets(policy.secrets, policy.hidden);
    return {
      tops: new Set(tops.map(realPathOf)),
      user,
      leavesOut: (path, top) => secrets.hides(path, top) || isKeptBack(path, top),
    };
  };
  const workers = planSandbox(settings, "worker", policies.worker(settings), host);
  const unveiled = settings.sandbox.unveiled.filter((entry) => isBundled(entry, settings)).map(({ path }) => path);
  return [
    readerOf(workers, [...codeDirectoriesOf(settings), ...unveiled]),
    ...planApps(settings, configuration, host).map(({ app, sandbox }) =>
      readerOf(sandbox, [app.directory.path, ...enclosingManifestOf(app.directory.path)]),
    ),
  ];
}

/** What stays on the front, whoever could read it there. */
function keptBack(settings: Settings, configuration: readonly string[]): Reader["leavesOut"] {
  const { apps, modules, sandbox, pidFile = [], logFile = STANDARD_OUTPUT, http } = settings;
  const logs = [...accessLogPaths(settings), logFile].filter((path) => path !== STANDARD_OUTPUT).map(realPathOf);
  const others = [
    pidFile,
    http.bodyDiskPath,
    settings.basicAuths.map(({ path }) => path),
    sandbox.unveiled.filter(({ access }) => access === "rw").map(({ path }) => path),
    apps.flatMap(writablePathsOf),
    // These hold variables, and every file of a bundle can be read by every user.
    [settings, ...apps].flatMap(({ environmentFiles }) => environmentFiles.map(({ path }) => path)),
    apps.length > 0 ? configuration.filter((file) => !modules.some(({ path }) => path === file)) : [],
  ]
    .flat()
    .map(realPathOf);
  return (path, top) =>
    // A rotated log has a suffix.
    logs.some((log) => path === log || path.startsWith(`${log}.`) || path.startsWith(`${log}-`)) ||
    (path !== top && (NEVER_BUNDLED.test(path) || others.includes(path) || path === installationRoot));
}

/** In order of name, so that the same files give the same version. It follows no link. */
function* walk(path: string, top: string, reader: Reader): Generator<[string, Stats]> {
  // A path beneath another top-level directory is checked when that one is walked.
  if ((path !== top && reader.tops.has(path)) || reader.leavesOut(path, top)) return;
  const stats = looking(path, () => lstatSync(path, { throwIfNoEntry: false }));
  if (!stats || (path !== top && !permits(reader.user, stats, stats.isDirectory() ? ENTER : READ))) return;
  yield [path, stats];
  if (!stats.isDirectory()) return;
  for (const name of looking(path, () => readdirSync(path)).sort()) yield* walk(join(path, name), top, reader);
}

function looking<T>(path: string, look: () => T): T {
  try {
    return look();
  } catch (error) {
    throw failure(`cannot bundle ${path}`, error);
  }
}
