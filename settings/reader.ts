import { existsSync, globSync, readdirSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { causeOf, codeOf } from "../base/errors.ts";
import { readLimited } from "../base/read-limited.ts";
import { mebibytes } from "../base/sizes.ts";
import { Arguments } from "./arguments.ts";
import type { Directive, Reader, Scope } from "./directive.ts";
import { directives } from "./directives/index.ts";
import { decodeText } from "./encoding.ts";
import { noticeAt, quoted, SettingsError, suggestion } from "./errors.ts";
import { parseStatements, type Statement } from "./grammar.ts";
import type { Settings } from "./model.ts";
import type { Environment } from "./variables.ts";

/** For one file, and for all of them together. A file counts each time that it is included. */
export const MAX_CONFIGURATION_SIZE: number = 16 * 1024 * 1024;
const MAX_FILES = 50_000;
const MAX_INCLUDE_DEPTH = 100;

const directivesByName = Map.groupBy(directives, (directive) => directive.name);

interface Block {
  scope: Scope;
  /** Unset for the top level. */
  opener?: Statement;
  /** Where each directive that may stand only once does. Older spellings share their `apply` with the current. */
  given: Map<Directive["apply"], string>;
}

/** Applies configuration files to settings, one statement at a time. */
export class SettingsReader implements Reader {
  readonly settings: Settings;
  readonly environment: Environment;
  readonly notices: string[] = [];
  /** The text of every file read, in order. */
  readonly sources: string[] = [];
  /** Their real paths. */
  readonly files: string[] = [];
  readonly #includeDirectory: string;
  readonly #blocks: Block[] = [];
  readonly #openFiles = new Set<string>();
  readonly #steps: (() => void)[] = [];
  #current?: Statement;
  #size = 0;

  constructor(settings: Settings, environment: Environment, includeDirectory: string = settings.directory) {
    this.#includeDirectory = includeDirectory;
    this.settings = settings;
    this.environment = environment;
    this.open({ kind: "global", target: settings });
  }

  /** Reads the main file, or applies the statements that stand for it, and all that they include. */
  readAll(source: string | Statement[]): void {
    if (typeof source === "string") {
      this.#read(source, "configuration");
    } else {
      this.sources.push(JSON.stringify(source));
      this.#applyAll(source);
    }
    for (const step of this.#steps) step();
  }

  open(scope: Scope): void {
    const opener = this.#current;
    // The oldest files have domains without braces, each of which lasts until the next.
    const innermost = this.#blocks.at(-1);
    if (innermost?.scope.kind === scope.kind && !innermost.opener?.opensBlock && !opener?.opensBlock) {
      this.#blocks.pop();
    }
    const outer = this.#blocks.find((block) => block.scope.kind === scope.kind)?.opener;
    if (opener && outer) {
      throw new SettingsError(
        opener.at,
        `${opener.name}: cannot stand inside the ${outer.name} block of ${outer.at}; is a brace missing?`,
      );
    }
    this.#blocks.push({ scope, opener, given: new Map() });
  }

  notice(at: string, text: string): void {
    this.notices.push(noticeAt(at, text));
  }

  afterwards(step: () => void): void {
    this.#steps.push(step);
  }

  include(pattern: string, at: string): void {
    const cwd = this.#includeDirectory;
    const isGlob = /[*?[]/.test(pattern) && !existsSync(resolve(cwd, pattern));
    for (const file of isGlob ? matchesOf(pattern, cwd, at) : [pattern]) this.#read(file, at);
  }

  /** `at` is blamed if the file cannot be read. */
  #read(file: string, at: string): void {
    let path: string;
    let text: string;
    try {
      path = realpathSync(resolve(this.#includeDirectory, file));
      const bytes = readLimited(path, MAX_CONFIGURATION_SIZE);
      this.#requireRoomFor(bytes.length);
      text = decodeText(bytes);
    } catch (error) {
      throw new SettingsError(at, `cannot read ${quoted(file)}: ${causeOf(error)}`);
    }
    if (this.#openFiles.has(path)) throw new SettingsError(at, `${quoted(file)} includes itself`);
    if (text.includes("\0")) throw new SettingsError(file, "this is not text in UTF-8 or UTF-16: it holds a zero byte");
    this.#openFiles.add(path);
    this.sources.push(text);
    this.files.push(path);
    this.#applyAll(parseStatements(text, file, this.environment));
    this.#openFiles.delete(path);
  }

  #requireRoomFor(size: number): void {
    this.#size += size;
    if (this.#size > MAX_CONFIGURATION_SIZE) {
      throw new Error(`with it, the configuration is larger than ${mebibytes(MAX_CONFIGURATION_SIZE)}`);
    }
    if (this.files.length >= MAX_FILES) throw new Error(`the configuration includes more than ${MAX_FILES} files`);
    if (this.#openFiles.size >= MAX_INCLUDE_DEPTH)
      throw new Error(`includes are nested more than ${MAX_INCLUDE_DEPTH} deep`);
  }

  /** A file closes the blocks that it opens, and no others. */
  #applyAll(statements: Iterable<Statement>): void {
    const inherited = new Set(this.#blocks);
    const ownBlocks = (): Statement[] =>
      this.#blocks.flatMap((block) => (inherited.has(block) ? [] : (block.opener ?? [])));
    for (const statement of statements) {
      if (statement.name === "}") this.#close(statement, ownBlocks().at(-1));
      else this.#apply(statement);
    }
    for (const { at, name, opensBlock } of ownBlocks().reverse()) {
      // A file that was cut short may have lost a line that protects something.
      if (opensBlock) throw new SettingsError(at, `the ${name} block is never closed; add a "}"`);
      this.#blocks.pop();
    }
  }

  #close({ at, words, opensBlock }: Statement, opener: Statement | undefined): void {
    if (words.length > 0 || opensBlock) throw new SettingsError(at, `a "}" must be alone on its line`);
    if (opener?.opensBlock) this.#blocks.pop();
    else if (opener) throw new SettingsError(opener.at, `${opener.name}: needs a "{" for the "}" at ${at}`);
    else if (this.#blocks.length === 1) this.notice(at, `this "}" closes no block, and is ignored`);
    else throw new SettingsError(at, `this "}" cannot close a block that another file opened`);
  }

  #apply(statement: Statement): void {
    const { directive, block } = this.#lookUp(statement);
    const args = new Arguments(statement, directive.usage, this);
    if (directive.usage.endsWith("{") && !statement.opensBlock) args.misuse("needs a block");
    const { scope, opener } = this.#blocks.at(-1) as Block;
    if (scope.only?.includes(directive.name) === false) {
      args.fail(`the ${opener?.name} block of ${opener?.at} takes only ${scope.only.join(", ")}`);
    }
    if (directive.isDomainWide && scope !== block.scope) {
      args.fail("applies to the whole domain; move it out of this block");
    }
    if (directive.once) {
      const earlier = block.given.get(directive.apply);
      if (earlier) args.fail(`may be given only once, and already is at ${earlier}`);
      block.given.set(directive.apply, statement.at);
    }
    this.#current = statement;
    directive.apply(args, block.scope.target as never, this);
    args.finish();
  }

  /** The innermost block that knows the name wins, so global settings work anywhere. */
  #lookUp({ name, at, opensBlock, words }: Statement): { directive: Directive; block: Block } {
    const candidates = directivesByName.get(name);
    if (name === "{") throw new SettingsError(at, `a "{" goes at the end of the line that opens its block`);
    if (!candidates) {
      const hint = suggestion(name, [...directivesByName.keys()]) || "; docs/reference/directives.md lists them all";
      throw new SettingsError(at, `unknown directive ${quoted(name)}${hint}`);
    }
    for (const block of this.#blocks.toReversed()) {
      const [current, older] = candidates.filter((candidate) => candidate.scope === block.scope.kind);
      // A block's older form is one line, which has all the words that its usage asks for.
      const isOlder = older && !opensBlock && words.length >= older.usage.replace(/ \[.*/, "").split(" ").length;
      if (current) return { directive: isOlder ? older : current, block };
    }
    throw new SettingsError(at, `${quoted(name)} belongs inside a ${candidates[0]?.scope} block`);
  }
}

/** A glob finds nothing in a directory that it cannot list, and that must not pass for an empty one. */
function matchesOf(pattern: string, cwd: string, at: string): string[] {
  const directory = pattern.replace(/[^/]*[*?[].*/, "");
  try {
    readdirSync(resolve(cwd, directory));
  } catch (error) {
    if (codeOf(error) !== "ENOENT") throw new SettingsError(at, `cannot list ${quoted(directory)}: ${causeOf(error)}`);
  }
  return globSync(pattern, { cwd }).sort();
}
