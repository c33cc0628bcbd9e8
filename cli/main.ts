import { messageOf } from "../ipc/errors.ts";
import { UsageError } from "./options.ts";

const USAGE = `Usage: redoubt [run] [-c FILE] [-n] [-r] [-q] [-- ARG...]    serve, in the foreground
       redoubt [run] [-n] [-r] [-q] APP.ts [ARG...]        serve an application that configures itself
       redoubt check [--json] [-c FILE | APP.ts]           validate the configuration

  -c FILE   the configuration (default: conf/redoubt.conf)
  -n        do not chroot
  -r        do not switch users
  -q        log only warnings and errors
  --json    print the settings

SIGHUP reloads the configuration and the code, SIGUSR1 the certificates. SIGTERM drains and stops.`;

/** Each resolves with the exit status. */
const commands: Record<string, () => Promise<{ default: (args: string[]) => number | Promise<number> }>> = {
  run: () => import("./run.ts"),
  check: () => import("./check.ts"),
  reload: () => import("./reload.ts"),
  status: () => import("./status.ts"),
  audit: () => import("./audit.ts"),
};

async function main(args: string[]): Promise<number> {
  if (args[0] === "help" || args.slice(0, 2).some((word) => word === "-h" || word === "--help")) {
    console.log(USAGE);
    return 0;
  }
  const [name = "", ...rest] = !/^[a-z]+$/.test(args[0] ?? "") ? ["run", ...args] : args;
  const command = Object.hasOwn(commands, name) ? commands[name] : undefined;
  if (!command) throw new UsageError(`unknown command ${JSON.stringify(name)}`);
  return (await command()).default(rest);
}

try {
  process.exitCode = await main(process.argv.slice(2));
} catch (error) {
  const isMisuse = error instanceof UsageError;
  console.error(`redoubt: ${messageOf(error)}${isMisuse ? `\n\n${USAGE}` : ""}`);
  process.exitCode = isMisuse ? 2 : 1;
}
// Leaves timers behind, but only once a slow reader has taken the output.
process.stdout.write("", () => process.stderr.write("", () => process.exit()));
