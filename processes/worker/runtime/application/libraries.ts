import { createRequire } from "node:module";
import { join } from "node:path";
import { loadablePath } from "./borrowed-files.ts";

let directories: readonly string[] = [];
let requireLibrary: NodeJS.Require | undefined;

/** Takes the node_modules directories of the installation, nearest first, and then its own code. */
export function useLibrariesIn(libraryDirectories: readonly string[]): void {
  directories = libraryDirectories;
}

/**
 * Loads one of the server's own dependencies on first use, so that a worker pays only for the features that
 * it has. A plain import() would fail: the installation may be out of reach by now.
 */
export function library<T>(name: string): T {
  // From inside the directory: the package.json beside it may be another project's, and out of reach.
  requireLibrary ??= createRequire(join(loadablePath(directories[0] as string, directories), "index.js"));
  return requireLibrary(name);
}
