// Compiles one file at a time with TypeScript's own emitter, so that code means what it does under tsc. It checks no
// types. This folder is bundled by itself, with the compiler, and loaded only when a file needs it.
import { readFileSync, realpathSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import ts from "@ts-morph/common/dist/typescript.js";
import { type Aliases, type Code, type Format, isFile, isPath, isSource, projectFileFor } from "../files.ts";
import { syntaxErrorAt, textOf } from "./errors.ts";
import { formatOf } from "./format.ts";
import { importTransformers } from "./imports.ts";
import { type Project, Projects } from "./tsconfig.ts";

/** Stands in for the standard library. Decorator metadata needs to know arrays, and looks up the rest as it runs. */
const LIBRARY = {
  name: "/redoubt-lib.d.ts",
  text: "interface Array<T> {} interface ReadonlyArray<T> {} declare var Array: new () => unknown[];",
};

export class Compiler {
  readonly #projects: Projects;
  readonly #formats: Map<string, Format>;
  readonly #files = new Map<string, ts.SourceFile>();
  readonly #programs = new Map<Project, ts.Program[]>();
  readonly #imports = new Map<string, string | undefined>();

  /** `formats` outlives the compiler. */
  constructor(formats: Map<string, Format>, warn: (message: string) => void) {
    this.#formats = formats;
    this.#projects = new Projects(warn);
  }

  aliasesOf(path: string): Aliases {
    return this.#projects.of(path).aliases;
  }

  compile(path: string, forced?: Format): Code {
    const project = this.#projects.of(path);
    const text = readFileSync(path, "utf8");
    if (this.#files.has(path) && this.#files.get(path)?.text !== text) {
      this.#files.delete(path);
      this.#programs.clear();
    }
    const program = this.#programFor(path, project);
    const file = program.getSourceFile(path) as ts.SourceFile;
    if (file.isDeclarationFile) return { format: "commonjs", source: "" };
    const [problem] = program.getSyntacticDiagnostics(file);
    if (problem) throw syntaxErrorAt(file, problem.start, textOf(problem));
    if (!project.options.experimentalDecorators) refuseParameterDecorators(file, project);

    // The format depends on the program's files, so it can be set only now. The emitter reads both as it starts.
    const format = forced ?? formatOf(file, program, project.options, this.#formats);
    const requiresLazily = format === "commonjs" && project.options.module === ts.ModuleKind.CommonJS;
    program.getCompilerOptions().module = requiresLazily ? ts.ModuleKind.CommonJS : ts.ModuleKind.NodeNext;
    file.impliedNodeFormat = format === "module" ? ts.ModuleKind.ESNext : ts.ModuleKind.CommonJS;

    const output = { code: "", map: "" };
    const write = (name: string, content: string): void => {
      output[name.endsWith(".map") ? "map" : "code"] = content;
    };
    const isInProject = (specifier: string): boolean => this.#resolve(specifier, path) !== undefined;
    program.emit(file, write, undefined, false, importTransformers(file, program, isInProject));
    if (output.map === "") throw new Error(`the compiler gave no output for ${path}`);
    const map = Buffer.from(JSON.stringify({ ...JSON.parse(output.map), sources: [pathToFileURL(path).href] }));
    const code = output.code.slice(0, output.code.lastIndexOf("//# source"));
    const source = leavesInteropOpen(project.options) ? withPlainNamespaces(code) : code;
    // In two pieces, or tools would take this line for the bundle's own map.
    return {
      format,
      source: `${source}//# ${"sourceMappingURL"}=data:application/json;base64,${map.toString("base64")}`,
    };
  }

  /** A file is compiled along with what it imports, which tells types from values, and gives const enums theirs. */
  #programFor(path: string, project: Project): ts.Program {
    const programs = this.#programs.get(project) ?? [];
    this.#programs.set(project, programs);
    const known = programs.find((program) => program.getSourceFile(path));
    if (known) return known;
    const program = ts.createProgram([path, LIBRARY.name], optionsFor(project.options), {
      getSourceFile: (name) => this.#parse(name),
      resolveModuleNameLiterals: (literals, importer) =>
        literals.map(({ text }) => {
          const resolvedFileName = this.#resolve(text, importer);
          const extension = /(\.d)?\.\w+$/.exec(resolvedFileName ?? "")?.[0] ?? "";
          return { resolvedModule: resolvedFileName ? { resolvedFileName, extension } : undefined };
        }),
      resolveTypeReferenceDirectiveReferences: (references) =>
        references.map(() => ({ resolvedTypeReferenceDirective: undefined })),
      getDefaultLibFileName: () => LIBRARY.name,
      getCurrentDirectory: () => "/",
      getCanonicalFileName: (name) => name,
      useCaseSensitiveFileNames: () => true,
      getNewLine: () => "\n",
      fileExists: () => false,
      readFile: () => undefined,
      writeFile: () => {},
    });
    programs.push(program);
    return program;
  }

  #parse(path: string): ts.SourceFile {
    const options = { languageVersion: ts.ScriptTarget.Latest, jsDocParsingMode: ts.JSDocParsingMode.ParseNone };
    const file =
      this.#files.get(path) ??
      ts.createSourceFile(path, path === LIBRARY.name ? LIBRARY.text : readFileSync(path, "utf8"), options, true);
    this.#files.set(path, file);
    return file;
  }

  /** The source or declaration file in the project that a specifier means. */
  #resolve(specifier: string, importer: string): string | undefined {
    const key = `${dirname(importer)}\0${specifier}`;
    if (!this.#imports.has(key)) {
      const aliases = (): Aliases => this.aliasesOf(importer);
      const found = projectFileFor(specifier, importer, aliases);
      const source = found !== undefined && isSource(found) ? found : declarationsFor(specifier, importer);
      this.#imports.set(key, source && realpathSync(source));
    }
    return this.#imports.get(key);
  }
}

function declarationsFor(specifier: string, importer: string): string | undefined {
  const stem = resolve(dirname(importer), specifier).replace(/\.js$/, "");
  return isPath(specifier) ? [`${stem}.d.ts`, `${stem}/index.d.ts`].find(isFile) : undefined;
}

/** Takes the options that bear on what code means, and none about where output goes. */
function optionsFor(asked: ts.CompilerOptions): ts.CompilerOptions {
  const { target = ts.ScriptTarget.ESNext, jsx, jsxFactory } = asked;
  const isLeftToBundler = jsx === undefined || jsx === ts.JsxEmit.Preserve || jsx === ts.JsxEmit.ReactNative;
  return {
    // Node 20 runs all of ES2022. A later target would leave decorators and `using` as they are.
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext,
    // Otherwise imports are remembered by the file's format, which is set later.
    moduleResolution: ts.ModuleResolutionKind.Bundler,
    resolvePackageJsonExports: false,
    resolvePackageJsonImports: false,
    useDefineForClassFields: asked.useDefineForClassFields ?? target >= ts.ScriptTarget.ES2022,
    experimentalDecorators: asked.experimentalDecorators,
    emitDecoratorMetadata: asked.emitDecoratorMetadata,
    strictNullChecks: asked.strictNullChecks ?? asked.strict ?? false,
    verbatimModuleSyntax: asked.verbatimModuleSyntax,
    esModuleInterop: asked.esModuleInterop ?? true,
    jsx: isLeftToBundler ? (jsxFactory ? ts.JsxEmit.React : ts.JsxEmit.ReactJSX) : jsx,
    jsxFactory,
    jsxFragmentFactory: asked.jsxFragmentFactory,
    jsxImportSource: asked.jsxImportSource,
    reactNamespace: asked.reactNamespace,
    preserveConstEnums: true,
    allowJs: true,
    sourceMap: true,
    noCheck: true,
    noLib: true,
    types: [],
    // Nothing is written. Output that would replace an input is refused all the same.
    rootDir: "/",
    outDir: "/redoubt-output",
    suppressOutputPathCheck: true,
  };
}

/** esModuleInterop is off by default up to TypeScript 5, and on from 6. */
function leavesInteropOpen({ esModuleInterop, module }: ts.CompilerOptions): boolean {
  return esModuleInterop === undefined && (module === undefined || module === ts.ModuleKind.CommonJS);
}

/** Suits code written for either default: `import * as x` is the module itself, unless its default is read. */
function withPlainNamespaces(code: string): string {
  return code.replace(/^(const ([\w$]+) = )__importStar(?=\(require\()/gm, (whole, start: string, name: string) =>
    code.includes(`${name}.default`) ? whole : start.padEnd(whole.length),
  );
}

/** The emitter would drop them in silence. */
function refuseParameterDecorators(file: ts.SourceFile, project: Project): void {
  function visit(node: ts.Node): void {
    if (ts.isDecorator(node) && ts.isParameter(node.parent)) {
      const place = project.path ?? "a tsconfig.json that the sandbox can read";
      throw syntaxErrorAt(file, node.getStart(), `a parameter's decorator needs "experimentalDecorators" in ${place}`);
    }
    ts.forEachChild(node, visit);
  }
  if (file.text.includes("@")) visit(file);
}
