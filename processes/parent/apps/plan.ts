// Works out how each app is run and confined, and finds what would keep it from starting. It changes nothing on disk.

import { existsSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { messageOf } from "../../../base/errors.ts";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import { shellWord } from "../../../base/shell.ts";
import { appPolicy } from "../../../policies/app.ts";
import { usersOfApps } from "../../../sandbox/app-users.ts";
import { coversOf } from "../../../sandbox/covers.ts";
import type { Host } from "../../../sandbox/host.ts";
import { type Plan, planAppSandbox } from "../../../sandbox/plan.ts";
import { ENTER, permits, READ, type User } from "../../../sandbox/users.ts";
import { quoted, SettingsError } from "../../../settings/errors.ts";
import type { LoadedSettings } from "../../../settings/load.ts";
import type { App, Settings } from "../../../settings/model.ts";
import { lookUp } from "../../../settings/names.ts";
import { writablePathsOf } from "../../../settings/queries.ts";
import { checkData } from "../data-directories.ts";
import { readVariables } from "../environment-files.ts";
import { environmentFileVersions } from "./environment-files.ts";

/** What most programs fall back on, so an app that ignores the variable tends to agree with it. */
const DEFAULT_PORT = "3000";
const SEARCH_PATH = "/usr/local/bin:/usr/bin:/bin";

export interface AppPlan {
  app: App;
  settings: Settings;
  sandbox: Plan;
  /** Without those that name an instance's temporary directory. */
  environment: Record<string, string>;
}

/** `configuration` are the files that the settings came from. */
export function planApps(settings: Settings, configuration: readonly string[], host: Host): AppPlan[] {
  const users = usersOfApps(settings.apps);
  return settings.apps.map((app) => {
    const policy = appPolicy(app, settings, configuration);
    const sandbox = planAppSandbox(settings, app, users.get(app.name) as User, policy, host);
    try {
      checkProgram(app, sandbox);
      checkWritable(app, sandbox);
      coversOf(sandbox);
    } catch (error) {
      throw new SettingsError(app.at, `app ${quoted(app.name)}: ${messageOf(error)}`);
    }
    checkData(app.data, sandbox);
    if (sandbox.application) sandbox.application.environmentFiles = environmentFileVersions(app);
    return { app, settings, sandbox, environment: environmentOf(app, sandbox) };
  });
}

/** The running settings, with one app's block as `fresh` has it. */
export function withAppFrom(fresh: LoadedSettings, name: string, running: LoadedSettings): LoadedSettings {
  const { apps } = running.settings;
  const replaced = lookUp(apps, "app", name, "the running server");
  const app = lookUp(fresh.settings.apps, "app", name, fresh.files[0] ?? "the configuration");
  const { startTimeout } = fresh.settings.workers;
  const settings = {
    ...running.settings,
    workers: { ...running.settings.workers, startTimeout },
    apps: apps.with(apps.indexOf(replaced), app),
  };
  return { ...running, settings, files: [...new Set([...running.files, ...fresh.files])] };
}

function checkProgram({ directory, command: [first = ""] }: App, { user }: Plan): void {
  const stats = statSync(directory.path);
  if (!permits(user, stats, READ) || !permits(user, stats, ENTER)) {
    const remedy = `run: chmod o+rx ${shellWord(directory.path)}, or add: runas ${stats.uid}`;
    throw new Error(
      `its user, ${user?.uid}, may not read ${directory.path}, which belongs to user ${stats.uid}; ${remedy}`,
    );
  }
  // Behind an option, only Node knows which word is the script.
  const script = resolve(directory.path, first);
  if (first.startsWith("-") || ["", ".js"].some((ending) => existsSync(script + ending))) return;
  const hint = ["node", "npm", "npx"].includes(first)
    ? `; "run" takes only what follows node, as in: run server.js`
    : "";
  throw new Error(`there is no ${quoted(first)} in ${directory.path}${hint}`);
}

/** An app that could replace the configuration, or a key, would have the parent do anything for it. */
function checkWritable(app: App, { policy }: Plan): void {
  for (const writable of writablePathsOf(app).map(realPathOf)) {
    const held = [...policy.secrets, ...(policy.hidden ?? [])].map(realPathOf).find((path) => isWithin(path, writable));
    if (held) throw new Error(`it may write in ${writable}, but must not reach ${held}; move one of them`);
  }
}

function environmentOf(app: App, { policy }: Plan): Record<string, string> {
  return Object.assign(
    {
      PORT: DEFAULT_PORT,
      PATH: `${dirname(policy.runtime as string)}:${SEARCH_PATH}`,
      PWD: app.directory.path,
      USER: app.name,
      LOGNAME: app.name,
      LANG: "C.UTF-8",
    },
    variablesOf(app),
  );
}

/** Those that its block sets, by `env` and `env_file`. */
export function variablesOf(app: App): Record<string, string> {
  return { ...readVariables(app.environmentFiles, writablePathsOf(app)), ...app.environment };
}
