import { runServer } from "../processes/parent/main.ts";
import { parseFlags, SETTINGS_HELP, settingsFlags, sourceFrom } from "./options.ts";

export const help: string = `Usage: redoubt [run] [OPTION...] [-c FILE] [-- ARG...]
       redoubt [run] [OPTION...] APP.ts [ARG...]

Serves a configuration file, or an application that configures itself.

${SETTINGS_HELP}
  -q, --quiet          log only warnings and errors

SIGHUP reloads the configuration and the code, SIGUSR1 the certificates. SIGTERM drains and stops.`;

export default function run(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, {
    ...settingsFlags,
    quiet: { type: "boolean", short: "q", default: false },
    // Kore's name for what is the default.
    foreground: { type: "boolean", short: "f" },
    "supervisor-fd": { type: "string" },
  });
  const supervisor = flags["supervisor-fd"] === undefined ? undefined : Number(flags["supervisor-fd"]);
  return runServer({ ...sourceFrom(flags, rest), quiet: flags.quiet, supervisor });
}
