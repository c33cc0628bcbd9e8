import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn } from "../directive.ts";
import { quoted } from "../errors.ts";
import { APP_NAME, type App, MAX_INSTANCES } from "../model.ts";
import { declare, VARIABLE_NAME } from "../names.ts";
import { readDestinations } from "./outbound.ts";
import { readPromises, readSeccompRules, readUnveiled } from "./sandbox.ts";

/** Less than this holds no Node. */
const MIN_MEMORY = 32 * 1024 * 1024;

export function newApp(name: string, at: string): App {
  return {
    at,
    name,
    directory: { path: ".", at },
    command: [],
    instances: 1,
    environment: {},
    environmentFiles: [],
    data: [],
    overlap: true,
    destinations: [],
    secrets: { entries: [], headers: [] },
    sandbox: { tracing: false, promises: [], unveiled: [], rules: [] },
  };
}

/** The value may be a secret, so no error repeats it. */
function readVariable(args: Arguments): [name: string, value: string] {
  if (args.next.includes("=")) args.misuse("a space goes between the name and the value");
  const name = args.word();
  if (!VARIABLE_NAME.test(name)) args.fail(`${quoted(name)} cannot name a variable`);
  return [name, args.restOrEmpty()];
}

export const appDirectives: Directive[] = [
  ...directivesIn("global", {
    app: {
      usage: "NAME {",
      summary: "Runs a Node application as it is, in a sandbox of its own. `proxy /PREFIX/ app:NAME` leads to it.",
      apply(args, settings, reader) {
        const name = args.word();
        if (!APP_NAME.test(name))
          args.fail(`${quoted(name)} cannot name an app; use up to 64 letters, digits and . _ -`);
        reader.open({ kind: "app", target: declare(settings.apps, "the app", newApp(name, args.at)) });
      },
    },
  }),
  ...directivesIn("app", {
    directory: {
      usage: "DIRECTORY",
      summary: "The app's working directory, which it may read. The block's other paths start from here.",
      byDefault: "where the server starts",
      once: true,
      apply(args, app) {
        app.directory = args.solePath();
      },
    },
    run: {
      usage: "[OPTION...] SCRIPT [ARG...]",
      summary: "What would follow `node` on a command line.",
      once: true,
      apply(args, app) {
        app.command = args.each(() => args.word());
      },
    },
    instances: {
      usage: "N",
      summary: "How many processes run the app.",
      byDefault: () => 1,
      apply(args, app) {
        app.instances = args.integer(1, MAX_INSTANCES);
      },
    },
    node: {
      usage: "FILE",
      summary: "The Node that runs the app, version 20 or later.",
      byDefault: "Redoubt's own",
      apply(args, app) {
        app.node = args.solePath();
      },
    },
    env: {
      usage: "NAME VALUE",
      summary: "Sets a variable, whatever an `env_file` says. Repeatable.",
      apply(args, app) {
        app.environment = { ...app.environment, ...Object.fromEntries([readVariable(args)]) };
      },
    },
    env_file: {
      usage: "FILE",
      summary: "Sets the variables of a file of NAME=VALUE lines. A later file wins. Repeatable.",
      apply: (args, app) => app.environmentFiles.push(args.solePath()),
    },
    data: {
      usage: "DIRECTORY",
      summary: "A directory that the app owns and may write in. It is made if it is missing. Repeatable.",
      apply: (args, app) => app.data.push(args.solePath()),
    },
    memory_max: {
      usage: "SIZE",
      summary: "Replaces an instance that, with its children, holds more memory than this.",
      apply(args, app) {
        app.memoryMax = args.size(MIN_MEMORY);
      },
    },
    overlap: {
      usage: "yes|no",
      summary: "Whether a new process may start while the old one runs. If not, requests wait in between.",
      byDefault: () => true,
      apply(args, app) {
        app.overlap = args.flag();
      },
    },
    outbound: {
      usage: "HOST PORT...|unix:PATH",
      summary: "Lets the app connect to these ports of a host, or to a Unix socket. Repeatable.",
      apply: (args, app) => app.destinations.push(...readDestinations(args)),
    },
    runas: {
      usage: "USER|UID[:GID]",
      summary: "The user that the app becomes.",
      byDefault: "one of its own",
      apply(args, app) {
        app.runas = { user: args.word(), at: args.at };
      },
    },
    pledge: {
      usage: "PROMISE...",
      summary: "Allows the app further groups of system calls. Repeatable.",
      apply: (args, { sandbox }) => sandbox.promises.push(...readPromises(args)),
    },
    unveil: {
      usage: "PATH r|rw",
      summary: "Lets the app read, or read and write, a file or all beneath a directory. Repeatable.",
      apply: (args, { sandbox }) => sandbox.unveiled.push(readUnveiled(args)),
    },
    seccomp: {
      usage: "allow|deny[_arg|_flag|_mask] CALL [INDEX VALUE] [ERRNO]",
      summary: "Adds a rule ahead of the app's built-in filter. Repeatable.",
      apply: (args, { sandbox }) => sandbox.rules.push(...readSeccompRules(args)),
    },
  }),
];
