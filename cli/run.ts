import { HANDOVER_VARIABLE } from "../ipc/handover.ts";
import { runServer } from "../processes/parent/index.ts";
import { clusterFlags, clusterFrom } from "./cluster-flags.ts";
import { DEBUGGING_HELP, parseWithDebugging, wantsDebugging, withDebugging } from "./debugging-flags.ts";
import { invocation } from "./invocation.ts";
import { requireProject, SETTINGS_HELP, settingsFlags, sourceFrom, UsageError } from "./options.ts";
import { asDaemon, DAEMON_LOG, DAEMON_PID_FILE, serveAsDaemon, startDaemon } from "./run/daemon.ts";

export const help: string = `Usage: redoubt [run] [OPTION...] [-c FILE] [-- ARG...]
       redoubt [run] [OPTION...] APP.ts [ARG...]

Serves a configuration file, or an application that configures itself.

${SETTINGS_HELP}
  -q, --quiet          log only warnings and errors
  -d, --daemon         go into the background once ready; logfile and pidfile then default to
                       ${DAEMON_LOG} and ${DAEMON_PID_FILE}
  -f, --foreground     stay in the foreground, which is the default
${DEBUGGING_HELP}

  -b HOST:PORT         be the front of a cluster, which minions join there
  -m HOST:PORT         be a minion of every front that HOST names; repeatable
  --token-file FILE    the cluster's token, which a front makes if it is missing (default: $REDOUBT_TOKEN)
  --workers N          a minion's workers (default: one for each CPU)

SIGHUP reloads the configuration and the code, SIGUSR1 the certificates; both reopen the logs.
SIGTERM drains and stops.
If the directory is reached through a link, a reload follows the link anew.`;

export default function run(given: string[]): Promise<number> {
  const { flags, rest, args } = parseWithDebugging(given, {
    ...settingsFlags,
    ...clusterFlags,
    quiet: { type: "boolean", short: "q", default: false },
    daemon: { type: "boolean", short: "d" },
    foreground: { type: "boolean", short: "f" },
    "supervisor-fd": { type: "string" },
    "daemon-fd": { type: "string" },
  });
  const supervisor = flags["supervisor-fd"] === undefined ? undefined : Number(flags["supervisor-fd"]);
  if (flags.daemon && (flags.foreground || supervisor !== undefined)) {
    throw new UsageError("-d cannot go with -f or --supervisor-fd");
  }
  if (wantsDebugging(flags) && (flags.badass ?? flags.minion) !== undefined) {
    throw new UsageError("--inspect and --cpu-prof are for a single machine, and cannot go with -b or -m");
  }
  const source = withDebugging(flags.daemon ? asDaemon(sourceFrom(flags, rest)) : sourceFrom(flags, rest), flags);
  // A daemon needs the cluster's token, which clusterFrom removes from the environment.
  const environment = { ...process.env, REDOUBT_COMMAND: invocation.command[0] };
  const options = { ...source, quiet: flags.quiet, supervisor, invocation, cluster: clusterFrom(flags, rest, source) };
  const isMinion = flags.minion !== undefined;
  if (!isMinion) requireProject(source);

  // An upgrade repeats the command line of a daemon that is in the background already.
  if (process.env[HANDOVER_VARIABLE]) return runServer(options);
  if (flags["daemon-fd"] !== undefined) return serveAsDaemon(options, Number(flags["daemon-fd"]));
  return flags.daemon ? startDaemon(args, environment, isMinion ? undefined : source) : runServer(options);
}
