// Decides whether removing the types is enough, as Node itself does it. Such code keeps Node's meaning, and needs no
// compiler. The decision is for a file with all that it imports: one project must not be half Node's and half tsc's.
import { readFileSync, realpathSync } from "node:fs";
import { fileURLToPath, pathToFileURL } from "node:url";
import { declaredFormatOf, isFile, isInstalled, isPath, isSource } from "./files.ts";
import { type Binding, type Import, Outline } from "./outline.ts";
import { stripTypes } from "./runtime.compat.ts";

export interface StrippedFile {
  path: string;
  code: string;
  outline: Outline;
}

/** Finds a reason to compile a file that Node could run. */
export type Objection = (file: StrippedFile) => boolean;

/** The code of `root` and its static imports by path, or undefined if any needs the compiler. */
export function stripGraph(
  root: string,
  isDecided: (path: string) => boolean,
  objects?: Objection,
): Map<string, StrippedFile> | undefined {
  const files = new Map<string, StrippedFile>();
  const targets = new Map<Import, string>();
  const queue = new Set([root]);
  for (const path of queue) {
    const file = strip(path);
    if (!file || hasOwnNeed(file) || objects?.(file)) return undefined;
    files.set(path, file);
    for (const each of file.outline.imports) {
      if (!isPath(each.specifier)) {
        if (isInstalled(each.specifier, path)) continue;
        return undefined;
      }
      const target = fileURLToPath(new URL(each.specifier, pathToFileURL(path)));
      if (!isFile(target) || (target.endsWith(".json") && !each.hasAttributes)) return undefined;
      if (!isSource(target)) continue;
      const realPath = realpathSync(target);
      targets.set(each, realPath);
      if (!isDecided(realPath)) queue.add(realPath);
    }
  }

  function mayExport(path: string | undefined, name: string, seen: Set<string> = new Set()): boolean {
    const outline = files.get(path ?? "")?.outline;
    if (path === undefined || !outline || /^[*"]/.test(name)) return true;
    if (seen.has(path)) return false;
    // The names of a CommonJS module are properties, which are not counted.
    if (outline.count(name) > 0 || !outline.hasModuleSyntax) return true;
    const stars = outline.imports.filter(({ bindings }) => bindings[0]?.local === "*");
    return stars.some((star) => mayExport(targets.get(star), name, seen.add(path)));
  }

  for (const [each, target] of targets) {
    if (!each.bindings.every(({ name }) => mayExport(target, name))) return undefined;
  }
  for (const file of files.values()) file.code = withoutUnusedImports(file);
  return files;
}

function strip(path: string): StrippedFile | undefined {
  if (path.endsWith("x") || path.includes("/node_modules/")) return undefined;
  try {
    const code = stripTypes(readFileSync(path, "utf8").replace(/^\uFEFF/, ""));
    return code === undefined ? undefined : { path, code, outline: new Outline(code) };
  } catch {
    // The compiler says what is wrong, if anything is.
    return undefined;
  }
}

/** What stripping lets through, and Node then fails on. */
function hasOwnNeed({ path, outline }: StrippedFile): boolean {
  if (outline.bare.includes("@") || outline.has(String.raw`accessor +(?!(in|of|instanceof|as|from)\b)[#\w$]`))
    return true;
  if (!outline.hasModuleSyntax) return false;
  if (outline.listedExports.some((name) => outline.count(name) < 2)) return true;
  const format = declaredFormatOf(path);
  return format === undefined ? isWrittenForCommonJs(outline) : format === "commonjs";
}

function isWrittenForCommonJs(outline: Outline): boolean {
  if (outline.has(String.raw`import\s*\.\s*meta\b|typeof\s+(require|module|__dirname|__filename)\b`)) return false;
  const bindings = outline.imports.flatMap((each) => each.bindings);
  const isCalled = ({ name, local }: Binding): boolean =>
    name === "*" && local !== "*" && outline.has(String.raw`${local.replaceAll("$", "\\$")}\s*\(`);
  const isFree = (name: string, use: string): boolean =>
    outline.has(name + use) &&
    !outline.has(String.raw`(const|let|var|function)\s+(\{[^}]*)?\b${name}\b`) &&
    !bindings.some(({ local }) => local === name);
  return (
    bindings.some(isCalled) ||
    isFree("require", String.raw`\s*(\.|\(\s*")`) ||
    isFree("module", String.raw`\.exports\b`) ||
    ["__dirname", "__filename"].some((name) => isFree(name, String.raw`\b(?!\s*:)`))
  );
}

/** Code that is given to eval can use any name. */
export function isUnused({ local }: Binding, outline: Outline): boolean {
  return outline.count(local) < 2 && outline.count("eval") === 0;
}

/** A name that no code uses may be a package's type. The import itself stays, for its effects. */
function withoutUnusedImports({ code, outline }: StrippedFile): string {
  const unused = outline.imports
    .flatMap(({ isReexport, bindings }) => (isReexport ? [] : bindings))
    .filter((binding) => !["*", "default"].includes(binding.name) && isUnused(binding, outline));
  return unused.reduce(
    (text, { start, end }) => text.slice(0, start) + text.slice(start, end).replace(/./g, " ") + text.slice(end),
    code,
  );
}
