import { createRequire } from "node:module";
import { join } from "node:path";
import { parseTsconfig, type TsConfigJson } from "get-tsconfig";
import { declaredFormatOf, nearest } from "../../../base/typescript/files.ts";
import { Loader, requireUncached } from "../../../base/typescript/loader.ts";
import { isUnused, type StrippedFile } from "../../../base/typescript/stripping.ts";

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

export function createLoader(): Loader {
  // This file is bundled into dist/processes/app/typescript/main.cjs.
  const compiler = join(__dirname, "../../../base/typescript/compiler/main.cjs");
  return new Loader({
    loadCompiler: () => requireUncached(createRequire(compiler), compiler),
    warn: (message) => console.warn(`redoubt: ${message}`),
    objection: differsUnderTsconfig,
  });
}
