// What a project's package.json and its installed packages say.
import { existsSync, readFileSync, statSync } from "node:fs";
import { basename, join, relative } from "node:path";
import { codeOf, failure } from "../../base/errors.ts";
import { isWithin, realPathOf, upwardsFrom } from "../../base/paths.ts";
import { libraryDirectoriesOf, linkedPackagesIn } from "../../sandbox/code-directories.ts";
import { decodeText } from "../../settings/encoding.ts";

export interface Manifest {
  name?: string;
  main?: string;
  bin?: string | Record<string, string>;
  scripts?: Record<string, string>;
  dependencies?: Record<string, string>;
  devDependencies?: Record<string, string>;
  packageManager?: string;
}

/** Empty if the directory has no package.json. */
export function manifestIn(directory: string): Manifest {
  const path = join(directory, "package.json");
  try {
    return { ...JSON.parse(decodeText(readFileSync(path))) };
  } catch (error) {
    if (codeOf(error) === "ENOENT") return {};
    throw failure(`cannot read ${path}`, error);
  }
}

export function isFile(path: string): boolean {
  return existsSync(path) && statSync(path).isFile();
}

function installed(name: string, directory: string): string | undefined {
  return upwardsFrom(directory)
    .map((step) => join(step, "node_modules", name))
    .find((path) => existsSync(path));
}

/** Where each dependency that is installed lies, by its name. */
function dependenciesOf(directory: string): Map<string, string> {
  const { dependencies, devDependencies } = manifestIn(directory);
  const found = Object.keys({ ...dependencies, ...devDependencies }).map((name) => [name, installed(name, directory)]);
  return new Map(found.filter((entry): entry is [string, string] => entry[1] !== undefined));
}

/** The file behind a package's command. Manifests come first, because pnpm's node_modules/.bin holds shell scripts. */
export function findPackageCommand(name: string, directory: string): string | undefined {
  for (const [dependency, path] of dependenciesOf(directory)) {
    const { bin } = manifestIn(path);
    const commands = typeof bin === "string" ? { [basename(dependency)]: bin } : { ...bin };
    if (Object.hasOwn(commands, name)) return relative(directory, join(path, commands[name] as string));
  }
  const link = installed(join(".bin", name), directory);
  return link && relative(directory, link);
}

/** What the project imports from outside its directory, as a member of a workspace does. The paths are relative. */
export function outsideLibrariesOf(directory: string): string[] {
  const isInside = (path: string): boolean => isWithin(realPathOf(path), directory);
  const own = join(directory, "node_modules");
  const needed = [...dependenciesOf(directory)].flatMap(([name, path]) => (name === "redoubt" ? [] : path));
  if (existsSync(join(directory, "package.json")) && [own, ...needed].every(isInside)) return [];

  const libraries = libraryDirectoriesOf(directory);
  const paths = [...new Set([...libraries, ...linkedFrom(directory, libraries.flatMap(linkedPackagesIn))])];
  return paths
    .filter((path) => !isInside(path) && !paths.some((other) => other !== path && isWithin(path, other)))
    .map((path) => relative(directory, path));
}

/** Of a workspace's packages, those that this one depends on. The others may be applications, with secrets. */
function linkedFrom(directory: string, linked: readonly string[]): string[] {
  const reached = new Set([directory]);
  for (const member of reached) {
    for (const path of dependenciesOf(member).values().map(realPathOf)) if (linked.includes(path)) reached.add(path);
  }
  return [...reached].flatMap((member) => [member, ...libraryDirectoriesOf(member)]);
}
