import { isIPv6 } from "node:net";
import { resolve } from "node:path";
import { messageOf } from "../../base/errors.ts";
import { type Arguments, MAX_TIMEOUT } from "../arguments.ts";
import { DATABASE_NAME, parseConninfo } from "../conninfo.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { Destination } from "../model.ts";
import { declare } from "../names.ts";

/** What Kore's modules are called, in C, Python and Lua. */
const FOREIGN_MODULE = /\.(so|module|dylib|py|lua)$/;

/** Each port is a Landlock rule. */
const MAX_PORTS_IN_RANGE = 1024;

export function readDestinations(args: Arguments): Destination[] {
  const written = args.word();
  if (written.startsWith("unix:")) {
    const socket = written.slice("unix:".length);
    return socket.startsWith("/") ? [{ socket: resolve(socket) }] : args.misuse("the socket's path must be absolute");
  }
  const literal = isIPv6(written) ? `[${written}]` : written;
  if (/\/|:\d+$/.test(literal)) args.misuse("write the host alone, then a space and the port");
  // In the form that it has in a parsed URL.
  const hostname = /[*?#@\\]/.test(literal) ? undefined : URL.parse(`http://${literal}`)?.hostname;
  if (!hostname) return args.fail(`${quoted(written)} is not a host name or an address`);
  const host = hostname.replace(/^\[|\]$/g, "");
  return args.each(() => readPorts(args).map((port) => ({ host, port }))).flat();
}

function readPorts(args: Arguments): number[] {
  const word = args.word();
  const [first = 0, last = first] = /^\d+(-\d+)?$/.test(word) ? word.split("-").map(Number) : [];
  if (first < 1 || last < first || last > 65_535)
    args.fail(`${quoted(word)} is not a port, or a range such as 5000-5100`);
  const length = last - first + 1;
  if (length > MAX_PORTS_IN_RANGE)
    args.fail(`a range holds at most ${MAX_PORTS_IN_RANGE} ports; "pledge inet" allows all`);
  return Array.from({ length }, (_unused, index) => first + index);
}

export const applicationDirectives: Directive[] = directivesIn("global", {
  load: {
    usage: "FILE [ONLOAD]",
    summary: "Loads a TypeScript or JavaScript module in every worker. Exports are searched in load order. Repeatable.",
    apply(args, settings) {
      const file = args.path();
      if (FOREIGN_MODULE.test(file.path)) {
        args.fail(`${quoted(file.path)} cannot run here; name a TypeScript or JavaScript module with the same exports`);
      }
      settings.modules.push({ ...file, onload: args.optionalExportName() });
    },
  },
  env_file: {
    usage: "FILE",
    summary: "Gives loaded modules the variables of a file of NAME=VALUE lines. A later file wins. Repeatable.",
    apply: (args, settings) => settings.environmentFiles.push(args.solePath()),
  },
  pgsql: {
    usage: "NAME CONNINFO",
    summary: "Names a PostgreSQL database. The rest of the line is a postgres:// URL or key=value pairs.",
    apply(args, { pgsql }) {
      // Either word may turn out to hold the password, so neither is shown.
      const name = args.word();
      if (!DATABASE_NAME.test(name)) args.misuse("the name may hold only letters, digits and . _ -");
      const conninfo = args.rest();
      try {
        if (args.more) throw new Error("more follows its closing quote");
        parseConninfo(conninfo);
      } catch (error) {
        args.fail(`the conninfo of ${quoted(name)}: ${messageOf(error)}`);
      }
      declare(pgsql.databases, "the database", { at: args.at, name, conninfo });
    },
  },
  pgsql_conn_max: setting(
    ["pgsql", "connMax"],
    "N",
    (args) => args.integer(0, 65_535),
    "Connections that a worker keeps to each database; 0 sets no limit.",
  ),
  pgsql_queue_limit: setting(
    ["pgsql", "queueLimit"],
    "N",
    (args) => args.integer(0),
    "Queries that may wait for a connection. More fail.",
  ),
  task_threads: setting(["tasks", "threads"], "N", (args) => args.integer(0, 255), "Threads for each worker's tasks."),
  outbound: {
    usage: "HOST PORT...|unix:PATH",
    summary:
      "Lets the application connect to these ports of a host, or to a Unix socket. A port may be a range. Repeatable.",
    apply: (args, { outbound }) => outbound.destinations.push(...readDestinations(args)),
  },
  curl_timeout: setting(
    ["outbound", "timeout"],
    "TIME",
    (args) => args.duration(0, MAX_TIMEOUT),
    "How long a request that the application makes may take; 0 sets no limit.",
  ),
  curl_recv_max: setting(
    ["outbound", "receiveMax"],
    "SIZE",
    (args) => args.size(),
    "The largest response to a request that the application makes.",
  ),
});
