// A bundle is read-only, so the `data` directories that lie in it are links to directories that each minion keeps.
import { relative } from "node:path";
import { isWithin } from "../../../base/paths.ts";
import type { Manifest } from "../../../ipc/cluster/manifest.ts";
import { SettingsError } from "../../../settings/errors.ts";
import type { LocatedPath, Settings } from "../../../settings/model.ts";
import { rootOf } from "../../../settings/queries.ts";

/**
 * What a minion calls the directory, or undefined if it lies outside `top`, the directory of the app or the workers.
 * It is one name, so that none lies in another, where the application could put a link in its place.
 */
export function dataNameOf({ path, at }: LocatedPath, top: string, app?: string): string | undefined {
  if (path === top) throw new SettingsError(at, "data: on a minion the code is read-only; name a directory in it");
  if (!isWithin(path, top)) return undefined;
  return `${app === undefined ? "workers" : `app@${app}`}@${encodeURIComponent(relative(top, path))}`;
}

export function dataLinksOf(settings: Settings): Manifest["data"] {
  const linksTo = (entries: readonly LocatedPath[], top: string, app?: string): Manifest["data"] =>
    entries.flatMap((entry) => {
      const name = dataNameOf(entry, top, app);
      return name ? { path: entry.path, name } : [];
    });
  const ofWorkers = settings.sandbox.unveiled.filter(({ isData }) => isData);
  const links = [
    ...linksTo(ofWorkers, rootOf(settings, "worker")),
    ...settings.apps.flatMap(({ data, directory, name }) => linksTo(data, directory.path, name)),
  ];
  const shared = links.find((link) =>
    links.some((other) => other.name !== link.name && isWithin(link.path, other.path)),
  );
  if (shared) throw new Error(`two data lines cover ${shared.path}; on a minion, each needs a directory of its own`);
  return [...new Map(links.map((link) => [link.path, link])).values()];
}
