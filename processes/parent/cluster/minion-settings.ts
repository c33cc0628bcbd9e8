import { existsSync } from "node:fs";
import { join } from "node:path";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import { codeDirectoriesOf, libraryDirectoriesOf } from "../../../sandbox/code-directories.ts";
import { quoted, SettingsError } from "../../../settings/errors.ts";
import type { SandboxSettings, Settings } from "../../../settings/model.ts";
import { isBundled, type SharedSettings } from "./shared-settings.ts";

/**
 * Lays what the front sent over the minion's own settings, which keep the users, the waivers, the number of workers and
 * the log. Paths move into `tree`, where the bundle lies.
 */
export function minionSettings(own: Settings, sent: SharedSettings, tree: string, firstId: number): Settings {
  const { args, root, isProduction, ...shared } = sent;
  const moved = (path: string): string => join(tree, path).replace(/\/$/, "");
  const settings: Settings = {
    ...own,
    ...shared,
    cluster: { ...own.cluster, role: "minion", firstId, args },
    deployment: isProduction ? "production" : own.deployment,
    directory: moved(sent.directory),
    modules: sent.modules.map((module) => ({ ...module, path: moved(module.path) })),
    workers: { ...own.workers, ...sent.workers },
    privsep: { ...own.privsep, worker: { ...own.privsep.worker, root: root && { ...root, path: moved(root.path) } } },
    http: { ...sent.http, bodyDiskPath: moved(sent.http.bodyDiskPath) },
    files: { ...sent.files, assets: moved(sent.files.assets) },
    domains: sent.domains.map((domain) => ({ ...domain, acme: false, rules: [] })),
  };
  const unveiled = sent.sandbox.unveiled.map((entry) => {
    const inBundle = { ...entry, path: moved(entry.path) };
    return isBundled(inBundle, settings) ? inBundle : ownPath(entry, settings);
  });

  // The parent lends workers their code, and must not be led to other files by a link.
  const libraries = libraryDirectoriesOf(tree).filter((path) => path !== realPathOf(join(tree, "node_modules")));
  const stray = codeDirectoriesOf(settings).find(
    (path) => !isWithin(realPathOf(path), tree) && !libraries.includes(path),
  );
  if (stray) throw new Error(`the application's directory ${stray} leads out of the bundle`);
  return { ...settings, sandbox: { ...sent.sandbox, unveiled } };
}

function ownPath<T extends SandboxSettings["unveiled"][number]>(entry: T, { privsep: { worker } }: Settings): T {
  const path = quoted(entry.path);
  if (worker.root && !worker.skipChroot) {
    throw new SettingsError(
      entry.at,
      `${path} is not in the bundle, where workers have their root; pass -n to the minion`,
    );
  }
  if (!existsSync(entry.path)) throw new SettingsError(entry.at, `this minion has no ${path}; make it or mount it`);
  return entry;
}
