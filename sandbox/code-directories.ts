import { existsSync, globSync, lstatSync, realpathSync, statSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { upwardsFrom } from "../base/paths.ts";
import type { Settings } from "../settings/model.ts";
import { isAssetHandler, targetsOf } from "../settings/queries.ts";

/** Every node_modules that an import from `directory` searches. */
export function libraryDirectoriesOf(directory: string): string[] {
  return upwardsFrom(directory)
    .map((step) => join(step, "node_modules"))
    .filter((candidate) => existsSync(candidate))
    .map((found) => realpathSync(found));
}

/** The packages that a workspace or `npm link` has linked into a node_modules, and their own libraries. */
export function linkedPackagesIn(libraries: string): string[] {
  const owner = statSync(libraries).uid;
  return globSync(["*", "@*/*"], { cwd: libraries, withFileTypes: true }).flatMap((entry) => {
    const path = join(entry.parentPath, entry.name);
    if (!entry.isSymbolicLink() || !existsSync(join(path, "package.json"))) return [];
    // Another user's link could be a worker's way to widen its own sandbox. The server's API is loaded already.
    if (lstatSync(path).uid !== owner || path.endsWith("/node_modules/redoubt")) return [];
    return [realpathSync(path), ...libraryDirectoriesOf(realpathSync(path))];
  });
}

/** Undefined for a uid with no passwd entry and no HOME, as in many containers. */
export function homeDirectory(): string | undefined {
  try {
    return homedir();
  } catch {
    return undefined;
  }
}

/** A stray package.json in /, the home or the temporary directory must not make all of that readable. */
export function packageRootOf(directory: string): string {
  const root = upwardsFrom(directory).find((step) => existsSync(join(step, "package.json")));
  return root === undefined || ["/", homeDirectory(), tmpdir()].includes(root) ? directory : root;
}

/** What loading the modules may read: each one's directory, its package, and the libraries above it. */
export function codeDirectoriesOf(settings: Settings): string[] {
  const directories = settings.modules.flatMap(({ path }) => {
    const own = dirname(path);
    const libraries = libraryDirectoriesOf(own);
    return [own, packageRootOf(own), ...libraries, ...libraries.flatMap(linkedPackagesIn)];
  });
  // Kore builds assets into the application, so they count as code.
  const hasAssets = targetsOf(settings, "handler").some(({ handler }) => isAssetHandler(handler));
  return [...new Set(hasAssets ? [...directories, settings.files.assets] : directories)];
}
