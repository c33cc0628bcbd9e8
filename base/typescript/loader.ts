// Turns TypeScript into what Node runs: by stripping the types where that is enough, and otherwise by compiling.
import type { Compiler } from "./compiler/main.ts";
import {
  type Aliases,
  type Code,
  declaredFormatOf,
  type Format,
  fileFor,
  isPath,
  isSource,
  nearest,
  projectFileFor,
} from "./files.ts";
import { followSourceMapOf } from "./runtime.compat.ts";
import { type Objection, type StrippedFile, stripGraph } from "./stripping.ts";

/** The compiler is large, so it is dropped once no file has needed it for this many milliseconds. */
const COMPILER_IDLE_TIME = 2000;

export interface Compilation extends Pick<Compiler, "compile" | "aliasesOf"> {
  close?(): void;
}

export interface LoaderOptions {
  startCompiler(...args: ConstructorParameters<typeof Compiler>): Compilation;
  /** Spares a try at stripping, which costs memory that is never given back. */
  plainlyNeedsCompiler?(path: string): boolean;
  warn(message: string): void;
  objection?: Objection;
}

export class Loader {
  readonly #options: LoaderOptions;
  /** Whether each file that has been seen follows its tsconfig. A JavaScript file can, for its imports. */
  readonly #isCompiled = new Map<string, boolean>();
  /** Stripped, and not loaded yet. */
  readonly #stripped = new Map<string, StrippedFile>();
  readonly #aliases = new Map<string, Aliases>();
  /** The format that was chosen for each package.json that names none. */
  readonly #formats = new Map<string, Format>();
  readonly #warnings = new Set<string>();
  #compiler?: Compilation;
  #idleTimer?: NodeJS.Timeout;

  constructor(options: LoaderOptions) {
    this.#options = options;
  }

  isCompiled(path: string): boolean {
    return this.#isCompiled.get(path) === true;
  }

  /** Whether this file's imports are the loader's business. */
  handlesImportsOf(path: string): boolean {
    return isSource(path) || this.isCompiled(path);
  }

  /** The file that TypeScript means by a specifier, where that goes before Node's answer. */
  resolveFirst(specifier: string, importer: string): string | undefined {
    return this.isCompiled(importer) ? this.#projectFileFor(specifier, importer) : undefined;
  }

  /** The same, once Node has failed with `error`. */
  resolveLast(specifier: string, importer: string, error: unknown): string | undefined {
    const { code = "", url, message } = error as NodeJS.ErrnoException & { url?: string };
    if (!/MODULE_NOT_FOUND|UNSUPPORTED_DIR_IMPORT|INVALID_MODULE_SPECIFIER|IMPORT_NOT_DEFINED/.test(code))
      return undefined;
    // A package's "exports" or "imports" led to a path that lacks its extension, or names the output.
    const missing = url
      ? decodeURIComponent(new URL(url).pathname)
      : /^Cannot find module '(\/.*?)'/.exec(message)?.[1];
    const found = missing === undefined || isPath(specifier) ? undefined : fileFor(missing);
    if (found || this.isCompiled(importer)) return found;
    try {
      return this.#projectFileFor(specifier, importer);
    } catch {
      // Code that tries an optional import expects Node's error, whatever is wrong with the tsconfig.
      return undefined;
    }
  }

  /** What a compiled file imports is compiled too, unless it has been loaded. */
  noteImport(importer: string, path: string): void {
    if (!this.isCompiled(importer) || this.#isCompiled.has(path)) return;
    if (isSource(path) || !path.includes("/node_modules/")) this.#isCompiled.set(path, true);
  }

  /** Undefined: Node's own loader does the right thing. */
  load(path: string, format?: Format): Code | undefined {
    if (!this.#isCompiled.has(path)) this.#decide(path);
    if (this.isCompiled(path)) {
      followSourceMapOf(path);
      return this.#useCompiler().compile(path, format);
    }
    const file = this.#stripped.get(path);
    this.#stripped.delete(path);
    const isModule = file && (file.outline.hasModuleSyntax || declaredFormatOf(path) === "module");
    return isModule ? { format: "module", source: file.code } : undefined;
  }

  #decide(root: string): void {
    const { plainlyNeedsCompiler, objection } = this.#options;
    const isDecided = (path: string): boolean => this.#isCompiled.has(path);
    const files = plainlyNeedsCompiler?.(root) ? undefined : stripGraph(root, isDecided, objection);
    this.#isCompiled.set(root, files === undefined);
    for (const [path, file] of files ?? []) {
      this.#isCompiled.set(path, false);
      this.#stripped.set(path, file);
    }
  }

  #projectFileFor(specifier: string, importer: string): string | undefined {
    // The server gives its own API, whatever an alias says for the sake of its types.
    if (specifier === "redoubt") return undefined;
    return projectFileFor(specifier, importer, () => {
      const aliases =
        this.#aliases.get(importer) ??
        (nearest("tsconfig.json", importer) ? this.#useCompiler().aliasesOf(importer) : { paths: {} });
      this.#aliases.set(importer, aliases);
      return aliases;
    });
  }

  #useCompiler(): Compilation {
    this.#compiler ??= this.#options.startCompiler(this.#formats, (message) => {
      if (!this.#warnings.has(message)) this.#options.warn(message);
      this.#warnings.add(message);
    });
    clearTimeout(this.#idleTimer);
    this.#idleTimer = setTimeout(() => {
      this.#compiler?.close?.();
      this.#compiler = undefined;
    }, COMPILER_IDLE_TIME).unref();
    return this.#compiler;
  }
}
