// Ahead of any command, which may change what it notes.
import "./invocation.ts";
import { codeOf, messageOf } from "../base/errors.ts";
import { installationRoot, manifest } from "../native/installation.ts";
import { quoted, suggestion } from "../settings/errors.ts";
import { embedded, program } from "./build/embedded.ts";
import { type Command, commands } from "./commands.ts";
import { FEATURES } from "./features.ts";
import { HELP_FLAGS, HelpWanted, UsageError } from "./options.ts";
import { report } from "./report.ts";

const available = new Map(Object.entries(commands).filter(([, { needsSources }]) => !(embedded && needsSources)));

const OVERVIEW = `Usage: redoubt COMMAND [OPTION...]

${[...available].map(([name, { summary }]) => `  ${name.padEnd(12)}${summary}`).join("\n")}

  -h, --help       explain a command, as in: redoubt run --help
      --version    print the version; -v adds the features

Without a command, it runs the server.`;

function load(name: string): Promise<Command> {
  const command = available.get(name);
  if (!command) throw new UsageError(`unknown command ${quoted(name)}${suggestion(name, [...available.keys()])}`);
  return command.load();
}

function print(text: string): number {
  console.log(text.replace(/(?<=^Usage: |^ {7}|as in: )redoubt\b/gm, () => program));
  return 0;
}

function complain(error: unknown, helpCommand: string): number {
  // A server that failed to start has left its listeners, and the report may wait for a stalled reader.
  for (const signal of ["SIGINT", "SIGTERM"]) process.removeAllListeners(signal);
  report(messageOf(error));
  if (codeOf(error) === "ERR_DLOPEN_FAILED") {
    console.error(
      `The addon was compiled for another system. To compile it here: ${installationRoot}/bin/build native`,
    );
  }
  if (!(error instanceof UsageError)) return 1;
  console.error(`For usage, run: ${helpCommand} --help`);
  return 2;
}

async function runCommand(name: string, args: string[]): Promise<number> {
  const command = await load(name);
  try {
    return await command.default(args);
  } catch (error) {
    return error instanceof HelpWanted ? print(command.help) : complain(error, `${program} ${name}`);
  }
}

async function main(args: string[]): Promise<number> {
  const [first = "", ...rest] = args;
  // As in git and make, -C may stand ahead of the command.
  const [directory = "", name = "", ...others] = rest;
  if ((first === "-C" || first === "--directory") && available.has(name)) {
    return runCommand(name, [first, directory, ...others]);
  }
  if (first === "help" || HELP_FLAGS.includes(first)) return print(rest[0] ? (await load(rest[0])).help : OVERVIEW);
  if (first === "--version") return print(`redoubt ${manifest.version}`);
  if (first === "-v") return print(`redoubt ${manifest.version} ${FEATURES.join(" ")}`);
  return /^[a-z]+$/.test(first) ? runCommand(first, rest) : runCommand("run", args);
}

process.exitCode = await main(process.argv.slice(2)).catch((error) => complain(error, program));
// Exits despite any timers, once a slow reader has taken the output.
process.stdout.write("", () => process.stderr.write("", () => process.exit()));
