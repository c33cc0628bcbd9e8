// Follows a package's script, through other scripts and wrappers, to the one Node program that it comes down to.
import { readFileSync } from "node:fs";
import { basename, resolve } from "node:path";
import { realPathOf } from "../../base/paths.ts";
import { quoted } from "../../settings/errors.ts";
import { findScript, findSource, NODE_WRAPPERS, readNodeCommand } from "./node-command.ts";
import { findPackageCommand, isFile, manifestIn } from "./packages.ts";
import { expandWord, splitScript } from "./shell-script.ts";

export interface Entry {
  /** Real and absolute. The other paths start from it. */
  directory: string;
  /** Node's own. */
  options: string[];
  script: string;
  args: string[];
  environment: Record<string, string>;
  environmentFiles: string[];
  /** Where it differs from what npm would do. */
  notices: string[];
  /** The script is a package's command, and not the project's own. */
  isPackageCommand?: boolean;
}

const ASSIGNMENT = /^([A-Za-z_]\w*)=(.*)$/s;
/** Programs that run the rest of their command line, with any variables that lead it. */
const PREFIXES = new Set(["exec", "env", "cross-env", "npx"]);
const PACKAGE_MANAGERS = new Set(["npm", "yarn", "pnpm"]);
const MAX_DEPTH = 16;

export function newEntry(directory: string): Entry {
  return { directory, options: [], script: "", args: [], environment: {}, environmentFiles: [], notices: [] };
}

/** `variables` are what a $NAME in a script may refer to. Throws with the reason if it leads to no Node program. */
export function followScript(name: string, directory: string, variables: Readonly<Record<string, string>>): Entry {
  const follower = new ScriptFollower(directory, variables);
  follower.script(name, []);
  return follower.entry;
}

/** Makes `script` the entry's, or throws if there is no such file. */
export function useScript(entry: Entry, script: string): void {
  const built = findScript(script, entry.directory);
  const source = built ? undefined : findSource(script, entry.directory);
  if (source) entry.notices.push(`${script} is not built, so its source runs: ${source}`);
  entry.script = built ?? source ?? "";
  if (entry.script) return;
  const hint = manifestIn(entry.directory).scripts?.build ? "; if the build makes it, first run: npm run build" : "";
  throw new Error(`there is no ${quoted(script)}${hint}`);
}

class ScriptFollower {
  readonly entry: Entry;
  readonly #variables: Readonly<Record<string, string>>;
  #depth = 0;

  constructor(directory: string, variables: Readonly<Record<string, string>>) {
    this.entry = newEntry(directory);
    this.#variables = variables;
  }

  script(name: string, args: string[]): void {
    const text = this.#scriptNamed(name);
    if (text === undefined) throw new Error(`there is no script ${quoted(name)}`);
    if (++this.#depth > MAX_DEPTH) throw new Error(`the script ${quoted(name)} runs itself`);
    const before = this.#scriptNamed(`pre${name}`);
    if (before) this.#leaveOut(before);
    this.#line(text, args);
  }

  #scriptNamed(name: string): string | undefined {
    const text = manifestIn(this.entry.directory).scripts?.[name];
    return typeof text === "string" ? text : undefined;
  }

  /** The last command is the server. Those before it would run outside the sandbox, so they are not run. */
  #line(text: string, args: string[]): void {
    const commands = splitScript(text);
    const last = commands.pop();
    if (!last) throw new Error("it is empty");
    for (const { words } of commands) {
      const [first, ...rest] = words;
      if (first === "cd") this.#enter(this.#expand(rest)[0] ?? ".");
      else if (first === "export" || first === "set") this.#assign(this.#expand(rest));
      else this.#leaveOut(words.join(" "));
    }
    if (last.pipe.length > 0) this.entry.notices.push(`its output goes to the log, without: ${last.pipe.join(" ")}`);
    this.#command([...this.#expand(last.words), ...args]);
  }

  #expand(words: string[]): string[] {
    return words.flatMap((word) => expandWord(word, { ...this.#variables, ...this.entry.environment }));
  }

  #leaveOut(command: string): void {
    this.entry.notices.push(`only the server is started; if it needs this step, run it yourself first: ${command}`);
  }

  #enter(directory: string): void {
    this.entry.directory = realPathOf(resolve(this.entry.directory, directory));
  }

  /** Returns the words behind the leading variables. */
  #assign(words: string[]): string[] {
    const [, name, value = ""] = ASSIGNMENT.exec(words[0] ?? "") ?? [];
    if (name === undefined) return words;
    this.entry.environment[name] = value;
    return this.#assign(words.slice(1));
  }

  #command(words: string[]): void {
    const [program, ...args] = this.#assign(words);
    if (program === undefined) throw new Error("it runs no program");
    const name = /(^|\/)\.?bin\/[^/]+$/.test(program) && !program.startsWith("./bin") ? basename(program) : program;
    const executed = name === "nodemon" ? args.findIndex((word) => word === "--exec" || word === "-x") : -1;

    if (PREFIXES.has(name)) this.#command(withoutOptions(args));
    else if (name === "cross-env-shell") this.#line(this.#assign(args).join(" "), []);
    else if (name === "dotenv") this.#dotenv(args);
    else if (PACKAGE_MANAGERS.has(name)) this.#packageManager(name, args);
    else if (name === "node" && args[0] === "--run") this.script(args[1] ?? "", withoutOptions(args.slice(2), /^--$/));
    else if (executed >= 0) this.#line(args[executed + 1] ?? "", args.slice(executed + 2));
    else if (NODE_WRAPPERS.has(name)) this.#node(name, args);
    else this.#program(program, args);
  }

  #dotenv([first = "", ...rest]: string[]): void {
    if (first === "-e") this.entry.environmentFiles.push(rest.shift() ?? "");
    else if (first === "-v") this.#assign(rest.splice(0, 1));
    else if (first === "--") return this.#command(rest);
    else if (first.startsWith("-")) throw new Error(`dotenv's ${first} is not understood`);
    else return this.#command([first, ...rest]);
    this.#dotenv(rest);
  }

  #packageManager(manager: string, given: string[]): void {
    const end = given.includes("--") ? given.indexOf("--") : given.length;
    const words = given.slice(0, end).filter((word) => word !== "-s" && word !== "--silent");
    const prefix = words.findIndex((word) => /^(--prefix|--cwd|--dir|-C)$/.test(word));
    if (prefix >= 0) this.#enter(words.splice(prefix, 2)[1] ?? ".");
    const verb = /^(run|run-script|exec)$/.test(words[0] ?? "") ? words.shift() : undefined;
    const [name = "", ...args] = [...words, ...given.slice(end + 1)];
    // npm takes every option ahead of "--" for itself, and others take those ahead of the script's name.
    const option = (manager === "npm" ? words : words.slice(0, 1)).find((word) => word.startsWith("-"));
    if (option) throw new Error(`${manager}'s ${option} is not understood`);
    const isScript = verb !== "exec" && (manager === "npm" || this.#scriptNamed(name) !== undefined);
    if (isScript) this.script(name, args);
    else this.#command([name, ...args]);
  }

  #node(program: string, words: string[]): void {
    const { options, script, args, environmentFiles } = readNodeCommand(program, words, this.entry.directory);
    Object.assign(this.entry, { options, args });
    this.entry.environmentFiles.push(...environmentFiles);
    useScript(this.entry, script);
  }

  #program(program: string, args: string[]): void {
    const { directory } = this.entry;
    const name = program.replace(/^(\.\/)?node_modules\/\.bin\//, "");
    const isPackageCommand = !name.includes("/");
    const script = isPackageCommand ? findPackageCommand(name, directory) : program;
    if (!script) throw new Error(`no installed package has the command ${quoted(name)} (has npm install been run?)`);
    useScript(Object.assign(this.entry, { args, isPackageCommand }), script);
    if (!isNodeProgram(resolve(directory, this.entry.script))) throw new Error(`${quoted(name)} is not a Node program`);
  }
}

function withoutOptions(words: string[], option: RegExp = /^(--|-y|--yes|--no-install)$/): string[] {
  return option.test(words[0] ?? "") ? withoutOptions(words.slice(1), option) : words;
}

function isNodeProgram(path: string): boolean {
  if (/\.[cm]?[jt]sx?$/.test(realPathOf(path))) return true;
  return isFile(path) && /^#!.*\b(node|tsx)\b/.test(readFileSync(path).toString("latin1", 0, 200));
}
