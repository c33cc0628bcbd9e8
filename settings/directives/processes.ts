import { logLevels } from "../../base/log.ts";
import type { Arguments } from "../arguments.ts";
import { ACCEPT_THRESHOLD } from "../defaults.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { MAX_WORKERS } from "../model.ts";

function readAcceptThreshold(args: Arguments): number {
  const threshold = args.integer(0);
  if (threshold > 0) return threshold;
  args.notice(`0 has no effect. Workers always take turns, by default after ${ACCEPT_THRESHOLD} connections`);
  return ACCEPT_THRESHOLD;
}

export const processDirectives: Directive[] = directivesIn("global", {
  include: {
    usage: "FILE|GLOB",
    summary: "Reads other files in place, in the order of their names. A glob may match nothing.",
    apply: (args, _settings, reader) => reader.include(args.rest(), args.at),
  },
  deployment: {
    usage: "dev|development|docker|production",
    summary: "Development skips chroot and the user switch. Production refuses to start without a sandbox layer.",
    byDefault: (defaults) => defaults.deployment,
    apply(args, settings) {
      const chosen = args.choice(["dev", "development", "docker", "production"]);
      settings.deployment = chosen === "dev" ? "development" : chosen;
    },
  },
  pidfile: {
    usage: "FILE",
    summary: "Holds the parent's process id while it runs.",
    apply(args, settings) {
      settings.pidFile = args.rest();
    },
  },
  logfile: {
    usage: "FILE",
    summary: "Takes the server's own log in place of standard output, which - stands for.",
    apply(args, settings) {
      settings.logFile = args.rest();
    },
  },
  log_level: {
    usage: logLevels.join("|"),
    summary: "The least important lines that the server's own log keeps.",
    byDefault: (defaults) => defaults.logLevel,
    apply(args, settings) {
      settings.logLevel = args.choice(logLevels);
    },
  },
  workers: setting(["workers", "count"], "N", (args) => args.integer(1, MAX_WORKERS), "How many workers serve.", {
    byDefault: "one for each usable CPU",
  }),
  worker_max_connections: setting(
    ["workers", "maxConnections"],
    "N",
    (args) => args.integer(1),
    "A worker with this many connections accepts no more.",
  ),
  worker_rlimit_nofiles: setting(
    ["workers", "descriptorLimit"],
    "N",
    (args) => args.integer(1),
    "Descriptors that a worker may open on top of those it starts with.",
    { byDefault: "the hard limit" },
  ),
  worker_memory_max: setting(
    ["workers", "memoryMax"],
    "SIZE",
    (args) => args.size(),
    "A worker with more resident memory is replaced, as by a reload; 0 for no limit.",
    { byDefault: "no limit" },
  ),
  worker_accept_threshold: setting(
    ["workers", "acceptThreshold"],
    "N",
    readAcceptThreshold,
    "Connections that a worker accepts from a listener in one turn of its loop.",
  ),
  worker_set_affinity: setting(["workers", "affinity"], "0|1", (args) => args.flag(), "Pins each worker to one CPU."),
  worker_death_policy: setting(
    ["workers", "deathPolicy"],
    "restart|terminate",
    (args) => args.choice(["restart", "terminate"]),
    "Whether a dead worker is replaced or ends the server.",
  ),
  worker_no_accept: {
    usage: "ID",
    summary: "Keeps connections away from this worker. Repeatable.",
    apply: (args, settings) => settings.workers.noAccept.push(args.integer(1, MAX_WORKERS)),
  },
  worker_start_timeout: setting(
    ["workers", "startTimeout"],
    "TIME",
    (args) => args.duration(),
    "How long a worker may take to load the application.",
  ),
  worker_stall_timeout: setting(
    ["workers", "stallTimeout"],
    "TIME",
    (args) => args.duration(0),
    "How long the event loop of a worker, or of an egress process, may stand still before it is ended; 0 for no limit.",
  ),
  worker_drain_timeout: setting(
    ["workers", "drainTimeout"],
    "TIME",
    (args) => args.duration(),
    "How long old workers may go on with their connections after a reload.",
  ),
  worker_stop_timeout: setting(
    ["workers", "stopTimeout"],
    "TIME",
    (args) => args.duration(),
    "How long workers may go on with their connections after SIGTERM.",
  ),
  socket_backlog: setting(
    ["workers", "backlog"],
    "N",
    (args) => args.integer(0),
    "Connections that may wait on a listener to be accepted.",
  ),
});
