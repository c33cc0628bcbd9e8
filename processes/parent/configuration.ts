// Where settings come from: a configuration file, or an application's own `configure`.
import { realpathSync } from "node:fs";
import { resolve } from "node:path";
import { failure } from "../../base/errors.ts";
import { realPathOf } from "../../base/paths.ts";
import type { Location } from "../../ipc/control.ts";
import { policies } from "../../policies/roles.ts";
import { inspectHost } from "../../sandbox/host.ts";
import { planSandbox } from "../../sandbox/plan.ts";
import { defaultSettings } from "../../settings/defaults.ts";
import type { Declaration } from "../../settings/grammar.ts";
import { type LoadedSettings, type LoadOptions, loadSettings } from "../../settings/load.ts";
import { APPLICATION_FILE } from "../../settings/queries.ts";
import { Child } from "./child.ts";
import { variablesOfWorkers } from "./environment-files.ts";
import { lendFiles } from "./file-lender.ts";
import { noteWritableDirectories } from "./operator-files.ts";
import { codeDirectoriesFor, WORKER_PROGRAM } from "./worker.ts";

/** Nobody knows yet which files are keys, so `configure` can read only what is named like code or a template. */
const LENDABLE = /\.([cm]?[jt]s|[jt]sx|json|node|wasm|html|css|sql)$/;

export interface Source extends LoadOptions {
  /** For the application. */
  args: string[];
  /** `directory` with its links unresolved. Each load follows them anew. */
  startDirectory?: string;
}

export async function settingsFrom(source: Source): Promise<LoadedSettings> {
  const current = { ...source, directory: directoryOf(source) };
  const loaded = loadSettings(current, await declarationsOf(current));
  noteWritableDirectories(loaded.settings);
  loaded.settings.variables = variablesOfWorkers(loaded.settings);
  return loaded;
}

/** The real path, so that workers which restart later load the same release. */
function directoryOf({ directory, startDirectory = directory }: Source): string {
  try {
    return realpathSync(startDirectory);
  } catch (error) {
    throw failure(`cannot use ${startDirectory}`, error);
  }
}

/** The real paths that the source leads to now. */
export function locate({ file, directory, startDirectory = directory }: Source): Location {
  const real = realPathOf(startDirectory);
  return { directory: real, file: realPathOf(resolve(real, file)) };
}

/** Undefined for a configuration file. */
export async function declarationsOf(source: Source): Promise<Declaration[] | undefined> {
  return APPLICATION_FILE.test(source.file) ? evaluate(source) : undefined;
}

/** Application code never runs in the parent, so a confined child of its own calls `configure`. */
async function evaluate({ file, directory, args, skipRunas = false }: Source): Promise<Declaration[]> {
  const settings = defaultSettings(directory);
  settings.privsep.worker.skipRunas = skipRunas;
  try {
    settings.modules.push({ path: realpathSync(resolve(directory, file)), at: file, configures: true });
  } catch (error) {
    throw failure(`cannot read ${file}`, error);
  }
  const policy = { ...policies.worker(settings), paths: [] };
  const plan = planSandbox(settings, "worker", policy, inspectHost());
  const assignment = { id: 0, count: 0, settings, args, codeDirectories: codeDirectoriesFor(settings) };

  const child = new Child("configure", WORKER_PROGRAM, plan, {});
  const loan = {
    directories: Object.values(assignment.codeDirectories).flat(),
    secrets: child.grants.secrets,
    names: LENDABLE,
  };
  try {
    return await child.start(settings.workers.startTimeout, () =>
      child.channel.ask("configure", assignment, lendFiles(child, { ...loan, user: plan.user })),
    );
  } finally {
    child.kill();
    await child.ended;
  }
}
