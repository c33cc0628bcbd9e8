// Finds source files as TypeScript does, with nothing but node:fs, so that it works on borrowed files too.
import { readFileSync, statSync } from "node:fs";
import { isBuiltin } from "node:module";
import { basename, dirname, extname, join, resolve } from "node:path";
import { upwardsFrom } from "../paths.ts";

export type Format = "module" | "commonjs";

export interface Code {
  format: Format;
  source: string;
}

/** A tsconfig's `paths` and `baseUrl`, made absolute. */
export interface Aliases {
  paths: Record<string, string[]>;
  baseUrl?: string;
}

export const SOURCE_EXTENSIONS: readonly string[] = [".ts", ".tsx", ".mts", ".cts", ".jsx"];
const IMPLIED_EXTENSIONS = [".ts", ".tsx", ".js", ".jsx", ".json"];
const SOURCES_OF_OUTPUT: Record<string, string[]> = {
  ".js": [".ts", ".tsx", ".jsx"],
  ".jsx": [".tsx"],
  ".mjs": [".mts"],
  ".cjs": [".cts"],
};

export function isSource(path: string): boolean {
  return SOURCE_EXTENSIONS.includes(extname(path));
}

export function isPath(specifier: string): boolean {
  return /^(\.\.?(\/|$)|\/)/.test(specifier);
}

function kindOf(path: string): "file" | "directory" | undefined {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    return stats && (stats.isDirectory() ? "directory" : "file");
  } catch {
    return undefined;
  }
}

export function isFile(path: string): boolean {
  return kindOf(path) === "file";
}

/** The file that an import of `path` means. A source wins over what an earlier build left beside it. */
export function fileFor(path: string): string | undefined {
  const extension = extname(path);
  const stem = path.slice(0, path.length - extension.length);
  const files = [
    ...(SOURCES_OF_OUTPUT[extension] ?? []).map((source) => stem + source),
    path,
    ...IMPLIED_EXTENSIONS.map((implied) => path + implied),
  ];
  const file = path.endsWith("/") ? undefined : files.find(isFile);
  if (file || kindOf(path) !== "directory") return file;
  const { main } = manifestAt(join(path, "package.json"));
  const entry = typeof main === "string" && resolve(path, main).length > path.length && fileFor(resolve(path, main));
  return entry || IMPLIED_EXTENSIONS.map((implied) => join(path, `index${implied}`)).find(isFile);
}

/** What a specifier means within the project. Packages are left to Node. */
export function projectFileFor(specifier: string, importer: string, aliases: () => Aliases): string | undefined {
  if (isPath(specifier)) {
    const isDirectory = /(^|\/)\.{0,2}$/.test(specifier);
    return fileFor(resolve(dirname(importer), specifier) + (isDirectory ? "/" : ""));
  }
  if (isBuiltin(specifier) || /^(file|data):/.test(specifier)) return undefined;
  for (const path of expand(specifier, aliases())) {
    const file = fileFor(path);
    // An alias that only points at a package's types, or into it, must not bypass its exports.
    if (file && !/\.d\.[cm]?ts$/.test(file) && !path.includes("/node_modules/")) return file;
  }
  return undefined;
}

/** An exact pattern wins, and then the one with the longest prefix. */
function expand(specifier: string, { paths, baseUrl }: Aliases): string[] {
  const fromBase = baseUrl === undefined ? [] : [join(baseUrl, specifier)];
  if (Object.hasOwn(paths, specifier)) return [...(paths[specifier] ?? []), ...fromBase];
  for (const pattern of Object.keys(paths).sort((a, b) => b.indexOf("*") - a.indexOf("*"))) {
    const [prefix = "", suffix] = pattern.split("*");
    if (suffix === undefined || !specifier.startsWith(prefix) || !specifier.slice(prefix.length).endsWith(suffix))
      continue;
    const matched = specifier.slice(prefix.length, specifier.length - suffix.length);
    return [...(paths[pattern] ?? []).map((target) => target.replace("*", () => matched)), ...fromBase];
  }
  return fromBase;
}

/** The nearest file of this name above `file`. An installed package does not take the project's. */
export function nearest(name: string, file: string): string | undefined {
  for (const directory of upwardsFrom(dirname(file))) {
    if (basename(directory) === "node_modules") break;
    if (isFile(join(directory, name))) return join(directory, name);
  }
  return undefined;
}

/** One that the sandbox hides counts as empty. Node reports one that is malformed. */
function manifestAt(path: string | undefined): Record<string, unknown> {
  try {
    return path === undefined ? {} : Object(JSON.parse(readFileSync(path, "utf8").replace(/^\uFEFF/, "")));
  } catch {
    return {};
  }
}

const manifests = new Map<string, Record<string, unknown>>();

function manifestOf(file: string): Record<string, unknown> {
  const manifest = manifests.get(dirname(file)) ?? manifestAt(nearest("package.json", file));
  manifests.set(dirname(file), manifest);
  return manifest;
}

/** What the extension or package.json lays down, if either does. */
export function declaredFormatOf(file: string): Format | undefined {
  if (file.endsWith(".mts")) return "module";
  if (file.endsWith(".cts")) return "commonjs";
  const { type } = manifestOf(file);
  return type === "module" || type === "commonjs" ? type : undefined;
}

/** Whether a specifier that is not a path may mean something to Node. */
export function isInstalled(specifier: string, importer: string): boolean {
  if (isBuiltin(specifier) || specifier === "redoubt" || /^\w+:/.test(specifier)) return true;
  if (specifier.startsWith("#")) return manifestOf(importer).imports !== undefined;
  const name = specifier.split("/", specifier.startsWith("@") ? 2 : 1).join("/");
  const libraries = upwardsFrom(dirname(importer)).map((directory) => join(directory, "node_modules"));
  libraries.push(...(process.env.NODE_PATH?.split(":") ?? []));
  return libraries.some((directory) => kindOf(join(directory, name))) || manifestOf(importer).name === name;
}
