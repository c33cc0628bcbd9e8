import { createRequire } from "node:module";
import { join } from "node:path";
import { borrowedFiles } from "./borrowed-files.ts";

/**
 * Loads the server's own dependencies on first use, so that a worker pays only for the features that it has.
 * A plain import() would fail: the installation may be out of reach by then.
 */
class Libraries {
  /** The node_modules directories of the installation, nearest first, and then its own code. */
  directories: readonly string[] = [];
  #require?: NodeJS.Require;

  load<T>(name: string): T {
    const { directories } = this;
    // From inside the directory: the package.json beside it may be another project's, and out of reach.
    this.#require ??= createRequire(
      join(borrowedFiles.loadablePath(directories[0] as string, directories), "index.js"),
    );
    return this.#require(name);
  }
}

export const libraries: Libraries = new Libraries();
