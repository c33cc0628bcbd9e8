import { messageOf } from "../../base/errors.ts";
import { DATABASE_NAME, parseConninfo } from "../conninfo.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted } from "../errors.ts";
import { declare } from "../names.ts";
import { outboundRows } from "./outbound.ts";

/** What Kore's modules are called, in C, Python and Lua. */
const FOREIGN_MODULE = /\.(so|module|dylib|py|lua)$/;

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
  ...outboundRows,
});
