import { readFileSync } from "node:fs";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parseTsconfig, type TsConfigJson } from "get-tsconfig";
import { declaredFormatOf, isFile, isInstalled, isPath, nearest } from "../../../base/typescript/files.ts";
import { Loader } from "../../../base/typescript/loader.ts";
import { type Import, Outline } from "../../../base/typescript/outline.ts";
import { isUnused, type StrippedFile } from "../../../base/typescript/stripping.ts";
import { startCompiler } from "./remote-compiler.ts";

const tsconfigs = new Map<string, TsConfigJson.CompilerOptions | undefined>();

/** The compiler reads a tsconfig too, but this is asked in order to do without it. */
function optionsFor(file: string): TsConfigJson.CompilerOptions | undefined {
  const path = nearest("tsconfig.json", file);
  if (path === undefined || tsconfigs.has(path)) return tsconfigs.get(path ?? "");
  try {
    tsconfigs.set(path, parseTsconfig(path).compilerOptions);
  } catch {
    // Node runs the code without it.
    tsconfigs.set(path, undefined);
  }
  return tsconfigs.get(path);
}

/** An app follows its tsconfig even where Node could run the code with another meaning. */
function differsUnderTsconfig({ path, outline }: StrippedFile): boolean {
  const options = optionsFor(path);
  if (!options) return false;
  const { target = "esnext", module = "", useDefineForClassFields, verbatimModuleSyntax } = options;
  const definesFields = useDefineForClassFields ?? !/^es([356]|201\d|202[01])$/i.test(target);
  if (!definesFields && outline.count("class") > 0) return true;
  if (verbatimModuleSyntax || !outline.hasModuleSyntax) return false;
  const isCommonJs = declaredFormatOf(path) === undefined && /^(commonjs|node)/i.test(module);
  const dropsImport = outline.imports.some(
    ({ isReexport, bindings }) =>
      !isReexport && bindings.length > 0 && bindings.every((each) => isUnused(each, outline)),
  );
  return dropsImport || (isCommonJs && !outline.has(String.raw`import\s*\.\s*meta\b`));
}

/** Looks at the source as it was written, for what most projects that need compiling show in their first file. */
function plainlyNeedsCompiler(path: string): boolean {
  const outline = new Outline(readFileSync(path, "utf8"));
  const isMissing = ({ specifier }: Import): boolean =>
    isPath(specifier) ? !isFile(fileURLToPath(new URL(specifier, pathToFileURL(path)))) : !isInstalled(specifier, path);
  const hasEnum = outline.has(String.raw`enum\s+[\w$]+\s*\{`) && !outline.has(String.raw`declare\b`);
  return hasEnum || outline.bare.includes("@") || outline.imports.some(isMissing);
}

export function createLoader(): Loader {
  return new Loader({
    startCompiler,
    plainlyNeedsCompiler,
    warn: (message) => console.warn(`redoubt: ${message}`),
    objection: differsUnderTsconfig,
  });
}
