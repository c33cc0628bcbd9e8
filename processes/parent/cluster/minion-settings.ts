import { join } from "node:path";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import { codeDirectoriesOf, libraryDirectoriesOf } from "../../../sandbox/code-directories.ts";
import { quoted, SettingsError } from "../../../settings/errors.ts";
import type { LocatedPath, Settings } from "../../../settings/model.ts";
import { MinionPaths } from "./minion-paths.ts";
import { isBundled, type SharedSettings } from "./shared-settings.ts";

/**
 * Lays what the front sent over the minion's own settings, which keep the users, the waivers, the number of workers and
 * the log. Paths move into `tree`, where the bundle lies.
 */
export function minionSettings(own: Settings, sent: SharedSettings, tree: string, firstId: number): Settings {
  const { args, root, isProduction, trusted, ...shared } = sent;
  const paths = new MinionPaths(tree);
  const moved = (path: string): string => paths.inBundle(path);
  const settings: Settings = {
    ...own,
    ...shared,
    cluster: { ...own.cluster, role: "minion", firstId, args },
    deployment: isProduction ? "production" : own.deployment,
    directory: moved(sent.directory),
    modules: sent.modules.map((module) => ({ ...module, path: moved(module.path) })),
    apps: sent.apps.map((app) => paths.app(app)),
    workers: { ...own.workers, ...sent.workers },
    privsep: { ...own.privsep, worker: { ...own.privsep.worker, root: root && { ...root, path: moved(root.path) } } },
    proxy: { ...own.proxy, trusted },
    http: { ...sent.http, bodyDiskPath: moved(sent.http.bodyDiskPath) },
    files: { ...sent.files, assets: moved(sent.files.assets) },
    domains: sent.domains.map((domain) => ({ ...domain, acme: false, rules: [] })),
  };
  const unveiled = sent.sandbox.unveiled.map((entry) => {
    const inBundle = { ...entry, path: moved(entry.path) };
    if (isBundled(inBundle, settings)) return { ...inBundle, isData: false };
    requireNoChroot(entry, settings);
    const data = entry.isData ? paths.data(entry, root?.path ?? sent.directory) : undefined;
    return data ?? { ...paths.own(entry), access: entry.access };
  });

  // The parent lends workers their code, and must not be led to other files by a link.
  const libraries = libraryDirectoriesOf(tree).filter((path) => path !== realPathOf(join(tree, "node_modules")));
  const stray = codeDirectoriesOf(settings).find(
    (path) => !isWithin(realPathOf(path), tree) && !libraries.includes(path),
  );
  if (stray) throw new Error(`the application's directory ${stray} leads out of the bundle`);
  return { ...settings, sandbox: { ...sent.sandbox, unveiled } };
}

function requireNoChroot({ path, at }: LocatedPath, { privsep: { worker } }: Settings): void {
  if (!worker.root || worker.skipChroot) return;
  throw new SettingsError(
    at,
    `${quoted(path)} is not in the bundle, where workers have their root; pass -n to the minion`,
  );
}
