import { messageOf } from "../ipc/errors.ts";
import { quoted, suggestion } from "../settings/errors.ts";
import { type Command, commands } from "./commands.ts";
import { UsageError } from "./options.ts";

const HELP_FLAGS = ["-h", "--help"];

const OVERVIEW = `Usage: redoubt COMMAND [OPTION...]

${Object.entries(commands)
  .map(([name, { summary }]) => `  ${name.padEnd(9)}${summary}`)
  .join("\n")}

"redoubt COMMAND --help" explains each. Without a command, redoubt runs the server.`;

function load(name: string): Promise<Command> {
  if (Object.hasOwn(commands, name)) return (commands[name] as (typeof commands)[string]).load();
  throw new UsageError(`unknown command ${quoted(name)}${suggestion(name, Object.keys(commands))}`);
}

function print(text: string = OVERVIEW): number {
  console.log(text);
  return 0;
}

async function main(args: string[]): Promise<number> {
  const [first = "", second] = args;
  if (first === "help" || HELP_FLAGS.includes(first)) return print(second ? (await load(second)).help : OVERVIEW);
  const [name = "", ...rest] = /^[a-z]+$/.test(first) ? args : ["run", ...args];
  const command = await load(name);
  return HELP_FLAGS.includes(rest[0] ?? "") ? print(command.help) : command.default(rest);
}

try {
  process.exitCode = await main(process.argv.slice(2));
} catch (error) {
  const isMisuse = error instanceof UsageError;
  console.error(`redoubt: ${messageOf(error)}${isMisuse ? `\n\n${OVERVIEW}` : ""}`);
  process.exitCode = isMisuse ? 2 : 1;
}
// Leaves timers behind, but only once a slow reader has taken the output.
process.stdout.write("", () => process.stderr.write("", () => process.exit()));
