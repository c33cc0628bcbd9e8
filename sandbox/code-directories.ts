import { existsSync, realpathSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Settings } from "../settings/model.ts";
import { isAssetHandler, targetsOf } from "../settings/queries.ts";

/** The directory and each one above it, nearest first. */
function upwardsFrom(directory: string): string[] {
  return directory === "/" ? ["/"] : [directory, ...upwardsFrom(dirname(directory))];
}

/** Every node_modules that an import from `directory` searches. */
export function libraryDirectoriesOf(directory: string): string[] {
  return upwardsFrom(directory)
    .map((step) => join(step, "node_modules"))
    .filter((candidate) => existsSync(candidate))
    .map((found) => realpathSync(found));
}

/** What loading the modules may read: each one's directory, its package, and the libraries above it. */
export function codeDirectoriesOf(settings: Settings): string[] {
  const directories = settings.modules.flatMap(({ path }) => {
    const own = dirname(path);
    const packageRoot = upwardsFrom(own).find((step) => existsSync(join(step, "package.json")));
    return [own, packageRoot ?? own, ...libraryDirectoriesOf(own)];
  });
  // Kore builds assets into the application, so they count as code.
  const hasAssets = targetsOf(settings, "handler").some(({ handler }) => isAssetHandler(handler));
  return [...new Set(hasAssets ? [...directories, settings.files.assets] : directories)];
}
