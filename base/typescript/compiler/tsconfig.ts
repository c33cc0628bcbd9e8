// Finds and reads the tsconfig.json that governs a file.
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import ts from "@ts-morph/common/dist/typescript.js";
import { codeOf } from "../../errors.ts";
import { type Aliases, isFile, nearest } from "../files.ts";
import { syntaxErrorAt, textOf } from "./errors.ts";

export interface Project {
  /** Unset: there is none, or it cannot be read. */
  path?: string;
  options: ts.CompilerOptions;
  aliases: Aliases;
}

interface Tsconfig extends Project {
  references: string[];
  files: string[];
}

const NO_PROJECT: Project = { options: {}, aliases: { paths: {} } };
/** An `extends` that is unreadable, missing or circular. Unknown options pass: they may be another version's. */
const BROKEN_EXTENDS = [5012, 5083, 6053, 18000];
const LAST_SYNTAX_ERROR = 1999;

export class Projects {
  readonly #tsconfigs = new Map<string, Tsconfig | undefined>();
  readonly #warn: (message: string) => void;

  constructor(warn: (message: string) => void) {
    this.#warn = warn;
  }

  of(file: string): Project {
    const path = nearest("tsconfig.json", file);
    const tsconfig = path === undefined ? undefined : this.#read(path, false);
    if (!tsconfig) return NO_PROJECT;
    const parts = tsconfig.references.filter(isFile).map((reference) => this.#read(reference, true));
    return parts.find((part) => part?.files.includes(file)) ?? tsconfig;
  }

  #read(path: string, listsFiles: boolean): Tsconfig | undefined {
    const key = `${listsFiles} ${path}`;
    if (!this.#tsconfigs.has(key)) {
      try {
        this.#tsconfigs.set(key, parse(path, listsFiles));
      } catch (error) {
        if (codeOf(error) !== "EACCES") throw error;
        this.#warn(`compiling without ${path}, which cannot be read; if it applies, add: unveil ${path} r`);
        this.#tsconfigs.set(key, undefined);
      }
    }
    return this.#tsconfigs.get(key);
  }
}

function parse(path: string, listsFiles: boolean): Tsconfig {
  const host: ts.ParseConfigHost = {
    useCaseSensitiveFileNames: true,
    fileExists: isFile,
    readFile: ts.sys.readFile,
    readDirectory: listsFiles ? ts.sys.readDirectory : () => [],
  };
  const source = ts.parseJsonText(path, readFileSync(path, "utf8"));
  const parsed = ts.parseJsonSourceFileConfigFileContent(source, host, dirname(path), undefined, path);
  for (const problem of ts.getConfigFileParsingDiagnostics(parsed)) {
    if (problem.file && problem.code <= LAST_SYNTAX_ERROR)
      throw syntaxErrorAt(problem.file, problem.start ?? 0, textOf(problem));
    if (!BROKEN_EXTENDS.includes(problem.code)) continue;
    throw new Error(
      `${path}: ${textOf(problem)} What it extends must be installed, and readable in the sandbox (see unveil).`,
    );
  }
  const { options, fileNames, projectReferences = [], raw } = parsed;
  const { baseUrl, paths = {}, pathsBasePath } = options;
  const base = baseUrl ?? String(pathsBasePath);
  const targets = Object.entries(paths).map(([pattern, list]) => [
    pattern,
    [list].flat().map((each) => resolve(base, each)),
  ]);
  return {
    path,
    options,
    aliases: { baseUrl, paths: Object.fromEntries(targets) },
    files: fileNames,
    // One with no files of its own only gathers others, as Vite's and Nx's do.
    references: raw?.files?.length === 0 ? projectReferences.map(ts.resolveProjectReferencePath) : [],
  };
}
