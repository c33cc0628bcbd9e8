import { globSync, readFileSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { causeOf } from "../ipc/errors.ts";
import { Arguments } from "./arguments.ts";
import type { Directive, Reader, Scope } from "./directive.ts";
import { directives } from "./directives/index.ts";
import { quoted, SettingsError, suggestion } from "./errors.ts";
import { type Environment, parseStatements, type Statement } from "./grammar.ts";
import type { Settings } from "./model.ts";

const directivesByName = Map.groupBy(directives, (directive) => directive.name);

/** Applies configuration files to settings, one statement at a time. */
export class SettingsReader implements Reader {
  readonly settings: Settings;
  readonly notices: string[] = [];
  /** The text of every file read, in order. */
  readonly sources: string[] = [];
  readonly #environment: Environment;
  readonly #scopes: Scope[];
  readonly #openFiles = new Set<string>();

  constructor(settings: Settings, environment: Environment) {
    this.settings = settings;
    this.#environment = environment;
    this.#scopes = [{ kind: "global", target: settings }];
  }

  open(scope: Scope): void {
    this.#scopes.push(scope);
  }

  notice(at: string, text: string): void {
    this.notices.push(`${at}: ${text}`);
  }

  include(pattern: string, at: string): void {
    const files = /[*?[]/.test(pattern) ? globSync(pattern, { cwd: this.settings.directory }).sort() : [pattern];
    for (const file of files) this.read(file, at);
  }

  /** `at` is blamed if the file cannot be read. */
  read(file: string, at: string): void {
    let path: string;
    let text: string;
    try {
      path = realpathSync(resolve(this.settings.directory, file));
      text = new TextDecoder().decode(readFileSync(path));
    } catch (error) {
      throw new SettingsError(at, `cannot read ${quoted(file)}: ${causeOf(error)}`);
    }
    if (this.#openFiles.has(path)) throw new SettingsError(at, `${quoted(file)} includes itself`);
    this.#openFiles.add(path);
    this.sources.push(text);
    this.#applyAll(parseStatements(text, file, this.#environment));
    this.#openFiles.delete(path);
  }

  #applyAll(statements: Statement[]): void {
    const unclosed: Statement[] = [];
    for (const statement of statements) {
      if (statement.name !== "}") {
        this.#apply(statement);
        if (statement.opensBlock) unclosed.push(statement);
      } else if (statement.words.length === 0 && unclosed.pop()) {
        this.#scopes.pop();
      } else {
        throw new SettingsError(statement.at, `this "}" closes no block, or is not alone on its line`);
      }
    }
    const block = unclosed.pop();
    if (block) throw new SettingsError(block.at, `the ${quoted(block.name)} block is never closed; add a "}"`);
  }

  #apply(statement: Statement): void {
    const { directive, scope } = this.#lookUp(statement);
    const args = new Arguments(statement, directive.usage);
    if (directive.usage.endsWith("{") !== statement.opensBlock) {
      args.fail(
        `${statement.opensBlock ? "takes no block" : "needs a block"}; write: ${directive.name} ${directive.usage}`,
      );
    }
    if (statement.opensBlock && this.#scopes.at(-1) !== scope) {
      args.fail(`cannot stand inside a ${this.#scopes.at(-1)?.kind} block; is a "}" missing?`);
    }
    directive.apply(args, scope.target as never, this);
    args.finish();
  }

  /** The innermost block that knows the name wins, so global settings work anywhere. */
  #lookUp({ name, at }: Statement): { directive: Directive; scope: Scope } {
    const candidates = directivesByName.get(name);
    if (!candidates) {
      throw new SettingsError(at, `unknown directive ${quoted(name)}${suggestion(name, [...directivesByName.keys()])}`);
    }
    for (const scope of this.#scopes.toReversed()) {
      const directive = candidates.find((candidate) => candidate.scope === scope.kind);
      if (directive) return { directive, scope };
    }
    throw new SettingsError(at, `${quoted(name)} belongs inside a ${candidates[0]?.scope} block`);
  }
}
