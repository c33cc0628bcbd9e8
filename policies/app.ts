import { existsSync } from "node:fs";
import { join } from "node:path";
import { isWithin, realPathOf, upwardsFrom } from "../base/paths.ts";
import { type PathGrant, type Policy, throughEgress } from "../sandbox/policy.ts";
import { fromSettings } from "../sandbox/rules.ts";
import { secretsOf } from "../sandbox/secrets.ts";
import { type App, type Settings, STANDARD_OUTPUT } from "../settings/model.ts";
import { accessLogPaths } from "../settings/queries.ts";
import { withSecrets } from "./secrets.ts";

/**
 * An app reads its directory and writes its data. Each instance gets a temporary directory on top of this.
 * `configuration` are the files that the settings came from, which hold other apps' variables.
 */
export function appPolicy(app: App, settings: Settings, configuration: readonly string[]): Policy {
  const { sandbox } = app;
  const paths: PathGrant[] = [
    { path: app.directory.path, access: "r" },
    ...enclosingManifestOf(app.directory.path).map((path): PathGrant => ({ path, access: "r" })),
    ...app.data.map(({ path }): PathGrant => ({ path, access: "rw" })),
    ...sandbox.unveiled.map(({ path, access }) => ({ path, access })),
  ];
  const policy = throughEgress({
    rules: sandbox.rules.map(fromSettings),
    promises: ["stdio", "rpath", ...sandbox.promises],
    paths,
    secrets: secretsOf(settings),
    hidden: [
      ...configuration,
      ...filesOfServer(settings),
      ...filesOfOthers(app, settings, paths),
      ...variablesOfWorkers(app, settings),
    ],
    runtime: app.node?.path ?? process.execPath,
    destinations: app.destinations,
    tracing: sandbox.tracing,
    dumpable: true,
  });
  return withSecrets(policy, app.secrets, settings);
}

function filesOfServer(settings: Settings): string[] {
  const { logFile = STANDARD_OUTPUT, pidFile = [], http } = settings;
  const logs = [logFile, ...accessLogPaths(settings)].filter((path) => path !== STANDARD_OUTPUT);
  return [
    logs,
    pidFile,
    settings.basicAuths.map(({ path }) => path),
    http.bodyDiskOffload > 0 ? http.bodyDiskPath : [],
  ].flat();
}

/** Unless the app names the same file. */
function variablesOfWorkers(app: App, { environmentFiles }: Settings): string[] {
  const own = app.environmentFiles.map(({ path }) => realPathOf(path));
  return environmentFiles.map(({ path }) => realPathOf(path)).filter((path) => !own.includes(path));
}

/** What both blocks name is shared, and so is a directory in which this app's own paths lie. */
function filesOfOthers(app: App, { apps }: Settings, granted: readonly PathGrant[]): string[] {
  const own = [...granted, ...app.environmentFiles].map(({ path }) => realPathOf(path));
  return apps
    .filter(({ name }) => name !== app.name)
    .flatMap(({ directory, data, environmentFiles }) => [directory, ...data, ...environmentFiles])
    .map(({ path }) => realPathOf(path))
    .filter((theirs) => !own.some((path) => isWithin(path, theirs)));
}

/** The package.json above a directory that has none. Node reads it for the scripts' module type, and fails if it may not. */
export function enclosingManifestOf(directory: string): string[] {
  const nearest = upwardsFrom(directory).find((step) => existsSync(join(step, "package.json")));
  return nearest === undefined || nearest === directory ? [] : [join(nearest, "package.json")];
}
