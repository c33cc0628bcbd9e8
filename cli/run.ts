import { runServer } from "../processes/parent/main.ts";
import { clusterFlags, clusterFrom } from "./cluster-flags.ts";
import { parseFlags, SETTINGS_HELP, settingsFlags, sourceFrom } from "./options.ts";

export const help: string = `Usage: redoubt [run] [OPTION...] [-c FILE] [-- ARG...]
       redoubt [run] [OPTION...] APP.ts [ARG...]
       redoubt [run] [OPTION...] -m HOST:PORT

Serves a configuration file, or an application that configures itself.

${SETTINGS_HELP}
  -q, --quiet          log only warnings and errors
  -b HOST:PORT         be the front of a cluster, which minions join there
  -m HOST:PORT         be a minion of the front that is there
  --token-file FILE    the cluster's token, which a front makes if it is missing (default: $REDOUBT_TOKEN)
  --workers N          a minion's workers (default: one for each CPU)

SIGHUP reloads the configuration and the code, SIGUSR1 the certificates. SIGTERM drains and stops.`;

export default function run(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, {
    ...settingsFlags,
    ...clusterFlags,
    quiet: { type: "boolean", short: "q", default: false },
    // Kore's name for what is the default.
    foreground: { type: "boolean", short: "f" },
    "supervisor-fd": { type: "string" },
  });
  const supervisor = flags["supervisor-fd"] === undefined ? undefined : Number(flags["supervisor-fd"]);
  const source = sourceFrom(flags, rest);
  return runServer({ ...source, quiet: flags.quiet, supervisor, cluster: clusterFrom(flags, rest, source) });
}
