import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { makeDirectory, repository } from "./server.ts";

/** A directory in which applications can import this repository's packages. */
export function directoryWithPackages(files = {}) {
  const directory = makeDirectory(files);
  symlinkSync(join(repository, "node_modules"), join(directory, "node_modules"));
  return directory;
}
