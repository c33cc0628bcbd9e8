// Finds what to run for the FILE or DIRECTORY that `serve` and `init` are given.
import { existsSync, globSync, realpathSync, statSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { failure, messageOf } from "../../base/errors.ts";
import { isWithin } from "../../base/paths.ts";
import { shellWord } from "../../base/shell.ts";
import { packageRootOf } from "../../sandbox/code-directories.ts";
import { quoted } from "../../settings/errors.ts";
import { fromStartDirectory, startDirectory } from "../start-directory.ts";
import { findScript } from "./node-command.ts";
import { manifestIn } from "./packages.ts";
import { type Entry, followScript, newEntry, useScript } from "./start-script.ts";

const PRODUCTION_SCRIPTS = ["start:prod", "start:production"];
/** Only ever suggested. */
const LIKELY_SCRIPTS =
  "{.,src,server,dist,build,dist/server,build/server,.*/server}/{server,main,index,app,entry}.{js,mjs,cjs,ts}";

export interface Target {
  /** The project's, with its links unresolved. */
  directory: string;
  /** Relative to it. Unset if the project is to say. */
  file?: string;
}

/** A file's project is the working directory if that is a package above it, as `node FILE` has it, or else its own. */
export function targetOf(given: string): Target {
  const path = fromStartDirectory(given);
  try {
    if (statSync(path).isDirectory()) return { directory: path };
  } catch (error) {
    throw failure(`cannot use ${given}`, error);
  }
  const here = startDirectory();
  const isOfHere = isWithin(path, here) && existsSync(join(here, "package.json"));
  const directory = isOfHere ? here : packageRootOf(dirname(path));
  return { directory, file: relative(directory, path) };
}

/** `command` is "serve" or "init", for the advice. */
export function findEntry(target: Target, variables: Readonly<Record<string, string>>, command: string): Entry {
  const directory = realpathSync(target.directory);
  const { scripts, main } = manifestIn(directory);
  const entry = newEntry(directory);
  if (target.file) {
    useScript(entry, target.file);
    return entry;
  }

  let problem = `${directory} has no package.json with a start script or a main`;
  try {
    if (scripts?.start) {
      problem = `cannot follow the start script, ${quoted(String(scripts.start))}`;
      return fromScripts(directory, variables);
    }
    // The defaults of npm and of Node.
    const script = findScript("server", directory) ?? main ?? findScript("index", directory);
    if (script) {
      problem = "cannot run the main of package.json";
      useScript(entry, String(script));
      return entry;
    }
  } catch (error) {
    problem += `: ${messageOf(error)}`;
  }
  throw new Error(`${problem}\n${advice(directory, command)}`);
}

/** Where `start` runs a tool, which tends to build and watch, a script for production beside it is the better one. */
function fromScripts(directory: string, variables: Readonly<Record<string, string>>): Entry {
  const attempt = (name: string): Entry | undefined => {
    try {
      return followScript(name, directory, variables);
    } catch {
      return undefined;
    }
  };
  const start = attempt("start");
  if (start && !start.isPackageCommand) return start;
  for (const name of PRODUCTION_SCRIPTS) {
    const entry = attempt(name);
    if (entry) return { ...entry, notices: [`the script ${name} stands in for start`, ...entry.notices] };
  }
  return start ?? followScript("start", directory, variables);
}

function advice(directory: string, command: string): string {
  const found = globSync(LIKELY_SCRIPTS, { cwd: directory }).sort();
  const commands = (found.length > 0 ? found.slice(0, 5) : ["server.js"]).map(
    (file) => `\n  redoubt ${command} ${shellWord(relative(".", join(directory, file)))}`,
  );
  const build = found.length === 0 && manifestIn(directory).scripts?.build ? "Build the project, and name" : "Name";
  return `${build} the file that starts the server, here or in a start script of the form "node FILE":${commands.join("")}`;
}
