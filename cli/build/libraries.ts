// Finds the packages that a directory's code needs, wherever a package manager has put them.
import { existsSync, globSync, readFileSync, realpathSync } from "node:fs";
import { dirname, join } from "node:path";
import { failure } from "../../base/errors.ts";
import { libraryDirectoriesOf } from "../../sandbox/code-directories.ts";

interface Manifest {
  dependencies?: Record<string, string>;
  devDependencies?: Record<string, string>;
  optionalDependencies?: Record<string, string>;
  peerDependencies?: Record<string, string>;
  peerDependenciesMeta?: Record<string, { optional?: boolean }>;
}

/** The server gives applications "redoubt" itself. The rest are what it is built with. */
const NOT_AT_RUN_TIME = /^(redoubt|node-linux-.*|node-addon-api|@types\/.*)$/;

function manifestOf(directory: string): Manifest {
  const path = join(directory, "package.json");
  try {
    return existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : {};
  } catch (error) {
    throw failure(`cannot read ${path}`, error);
  }
}

/** Maps each dependency's name to whether it is required. */
function dependenciesOf(manifest: Manifest): Map<string, boolean> {
  const { dependencies = {}, optionalDependencies = {}, peerDependencies = {}, peerDependenciesMeta = {} } = manifest;
  const peers = Object.keys(peerDependencies).filter((name) => !peerDependenciesMeta[name]?.optional);
  return new Map([
    ...peers.map((name) => [name, false] as const),
    ...Object.keys(dependencies).map((name) => [name, true] as const),
    ...Object.keys(optionalDependencies).map((name) => [name, false] as const),
  ]);
}

function find(name: string, from: string): string | undefined {
  const found = libraryDirectoriesOf(from).find((libraries) => existsSync(join(libraries, name)));
  return found && realpathSync(join(found, name));
}

/** The real directories of the named packages and of all that they use. */
function closureOf(names: Iterable<string>, from: string, found: Set<string> = new Set()): Set<string> {
  for (const name of names) {
    const directory = find(name, from);
    if (!directory || found.has(directory)) continue;
    closureOf(dependenciesOf(manifestOf(directory)).keys(), directory, found.add(directory));
  }
  return found;
}

/** The declared dependencies, and the packages in node_modules that no manifest declares. */
export function projectDependencies(directory: string): Map<string, boolean> {
  const manifest = manifestOf(directory);
  const needs = dependenciesOf(manifest);
  const declared = closureOf([...needs.keys(), ...Object.keys(manifest.devDependencies ?? {}), "redoubt"], directory);
  for (const name of globSync(["[^@.]*", "@*/*"], { cwd: join(directory, "node_modules") })) {
    const found = find(name, directory);
    if (found && !declared.has(found)) needs.set(name, false);
  }
  return needs;
}

export function serverDependencies(directory: string): Map<string, boolean> {
  const needs = dependenciesOf(manifestOf(directory));
  for (const tool of ["esbuild", "typescript", "@ts-morph/common", "get-tsconfig"]) needs.delete(tool);
  return needs;
}

/** Lays the packages out as npm would: each package's real directory, by its new path from `directory`. */
export function layOut(directory: string, needs: Map<string, boolean>): Map<string, string> {
  const places = new Map<string, string>();
  const queue = [{ place: ".", directory, needs }];
  for (const dependent of queue) {
    for (const [name, isRequired] of dependent.needs) {
      if (NOT_AT_RUN_TIME.test(name)) continue;
      const found = find(name, dependent.directory);
      if (!found && isRequired) throw new Error(`${dependent.directory} needs the package ${name}; run: npm install`);
      const visible = visibleFrom(dependent.place, name, places);
      if (!found || found === visible) continue;
      const place = join(visible ? dependent.place : ".", "node_modules", name);
      places.set(place, found);
      queue.push({ place, directory: found, needs: dependenciesOf(manifestOf(found)) });
    }
  }
  return places;
}

function visibleFrom(place: string, name: string, places: Map<string, string>): string | undefined {
  const here = places.get(join(place, "node_modules", name));
  return here ?? (place === "." ? undefined : visibleFrom(dirname(place), name, places));
}
