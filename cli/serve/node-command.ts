// Turns the command line of node, or of a program that only wraps it, into what an app's `run` takes.
import { existsSync, statSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { quoted } from "../../settings/errors.ts";
import { isFile, manifestIn } from "./packages.ts";

export interface NodeCommand {
  /** Node's own. */
  options: string[];
  script: string;
  args: string[];
  /** From --env-file, which the app's user might not be allowed to read. */
  environmentFiles: string[];
}

const words = (text: string): string[] => text.split(" ");

const PRELOADS = words("-r --require --import --loader --experimental-loader");
const NODE_TAKES_VALUE = [
  ...PRELOADS,
  ...words("-C --conditions --env-file --env-file-if-exists --watch-path --title --disable-warning --inspect-port"),
  ...words("--dns-result-order --unhandled-rejections --max-http-header-size --openssl-config --icu-data-dir"),
];
const TS_NODE_TAKES_VALUE = words(
  "-P --project -O --compiler-options -C --compiler -I --ignore --watch --ignore-watch",
);

/** Programs that compile TypeScript or restart on a change, with those of their own options that take a value. */
export const NODE_WRAPPERS: ReadonlyMap<string, string[]> = new Map([
  ["node", []],
  ["nodejs", []],
  ["tsx", words("--tsconfig --include --exclude --ignore")],
  ["nodemon", words("-w --watch -e --ext -i --ignore -d --delay --config -s --signal")],
  ...words("ts-node ts-node-esm ts-node-transpile-only ts-node-dev tsnd").map((name): [string, string[]] => [
    name,
    TS_NODE_TAKES_VALUE,
  ]),
]);

/** What a wrapper passes on to Node. Its other options are its own. */
const PASSED_ON =
  /^(-r$|--(require|import|conditions|max-|enable-source-maps|trace-|expose-gc|no-warnings|experimental-))/;
/** Redoubt restarts and debugs apps itself, and compiles TypeScript. */
const DROPPED = /^--(watch|inspect|experimental-(strip|transform)-types)/;
const TYPESCRIPT_LOADER = /^(tsx|ts-node|tsconfig-paths|esbuild-register|@swc-node\/register)(\/|$)/;
const ENDINGS = ["", ".js", ".mjs", ".cjs", ".ts", ".tsx", ".mts", ".cts"];

export function readNodeCommand(program: string, given: readonly string[], directory: string): NodeCommand {
  const own = NODE_WRAPPERS.get(program) ?? [];
  const rest = given.slice(program === "tsx" && given[0] === "watch" ? 1 : 0);
  const command: NodeCommand = { options: [], script: "", args: rest, environmentFiles: [] };
  while (rest[0]?.startsWith("-")) {
    const word = rest.shift() as string;
    if (word === "--") break;
    const [name = "", inline] = word.split(/=(.*)/s);
    if (own.length === 0 && /^(-[ep]|--eval|--print)$/.test(name)) throw new Error(`its ${name} names no script`);
    const value = inline ?? ([...own, ...NODE_TAKES_VALUE].includes(name) ? rest.shift() : undefined);
    if (name.startsWith("--env-file") && value) {
      if (name === "--env-file" || existsSync(resolve(directory, value))) command.environmentFiles.push(value);
    } else if (isForNode(name, value, own.length > 0)) {
      command.options.push(...(inline === undefined && value !== undefined ? [word, value] : [word]));
    }
  }
  // Without a script, nodemon takes the package's main.
  command.script = rest.shift() ?? (program === "nodemon" ? "." : "");
  if (!command.script) throw new Error(`it gives ${quoted(program)} no script`);
  return command;
}

function isForNode(name: string, value: string | undefined, isWrapped: boolean): boolean {
  if (PRELOADS.includes(name) && TYPESCRIPT_LOADER.test(value ?? "")) return false;
  return !DROPPED.test(name) && (!isWrapped || PASSED_ON.test(name));
}

/** The file that `node SCRIPT` would run, relative to the directory. */
export function findScript(script: string, directory: string): string | undefined {
  const withEnding = (path: string): string | undefined => ENDINGS.map((ending) => path + ending).find(isFile);
  const path = resolve(directory, script);
  let found = withEnding(path);
  if (!found && existsSync(path) && statSync(path).isDirectory()) {
    const main = resolve(path, String(manifestIn(path).main ?? "index"));
    found = withEnding(main) ?? withEnding(join(main, "index")) ?? withEnding(join(path, "index"));
  }
  return found && relative(directory, found).replace(/^-/, "./-");
}

/** The TypeScript that a script would be built from: src/main.ts for dist/main.js. */
export function findSource(script: string, directory: string): string | undefined {
  const [, name] = /^(?:\.\/)?(?:dist|build|lib|out)\/(?:src\/)?(.*?)(?:\.[cm]?js)?$/.exec(script) ?? [];
  const source = name && findScript(join("src", name), directory);
  return source && /\.[cm]?tsx?$/.test(source) ? source : undefined;
}
