import { existsSync } from "node:fs";
import { type ParseArgsOptionsConfig, parseArgs } from "node:util";
import { messageOf } from "../base/errors.ts";
import type { Source } from "../processes/parent/index.ts";
import { quoted } from "../settings/errors.ts";
import { APPLICATION_FILE } from "../settings/queries.ts";
import { embedded, withEmbedded } from "./build/embedded.ts";
import { changeDirectory, startDirectory } from "./start-directory.ts";

export class UsageError extends Error {}
export class HelpWanted extends Error {}

export const HELP_FLAGS: readonly string[] = ["-h", "--help"];
export const DEFAULT_FILE = "conf/redoubt.conf";

/** `parseFlags` acts on it. */
export const directoryFlag = { directory: { type: "string", short: "C" } } as const;

/** The flags that decide what the settings are. */
export const settingsFlags = {
  ...directoryFlag,
  config: { type: "string", short: "c" },
  "no-chroot": { type: "boolean", short: "n", default: false },
  "no-runas": { type: "boolean", short: "r", default: false },
} as const;

export const DIRECTORY_HELP = "  -C, --directory DIR  work in this directory";
export const CONFIG_HELP: string = `${DIRECTORY_HELP}
  -c, --config FILE    the configuration (default: ${embedded ? "the one built in" : DEFAULT_FILE})`;
export const SETTINGS_HELP: string = `${CONFIG_HELP}
  -n, --no-chroot      do not chroot
  -r, --no-runas       do not switch users`;

type Flags<T extends ParseArgsOptionsConfig> = ReturnType<typeof parseArgs<{ options: T }>>["values"];

/**
 * `rest` begins at the first word that is not a flag, or behind "--". Flags in it are the application's.
 * `args` are the same arguments for a process that starts in the directory that -C has led to.
 */
export function parseFlags<const T extends ParseArgsOptionsConfig>(
  args: string[],
  options: T,
): { flags: Flags<T>; rest: string[]; args: string[] } {
  const { tokens } = parseArgs({ args, options, strict: false, tokens: true });
  const end = tokens.find(({ kind }) => kind !== "option")?.index ?? args.length;
  if (args.slice(0, end).some((word) => HELP_FLAGS.includes(word))) throw new HelpWanted();
  let flags: Flags<T>;
  try {
    flags = parseArgs({ args: args.slice(0, end), options }).values;
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
  const absolute = [...args];
  for (const token of tokens) {
    if (token.kind !== "option" || token.name !== "directory" || token.index >= end) continue;
    const { index, value = "", inlineValue } = token;
    const at = inlineValue ? index : index + 1;
    const word = args[at] ?? "";
    absolute[at] = word.slice(0, word.length - value.length) + changeDirectory(value);
  }
  return { flags, rest: args.slice(end), args: absolute };
}

/** Throws if any arguments are left over. */
export function refuseMore([word]: readonly string[]): void {
  if (word === undefined) return;
  throw HELP_FLAGS.includes(word) ? new HelpWanted() : new UsageError(`unexpected ${quoted(word)}`);
}

export function sourceFrom(flags: Partial<Flags<typeof settingsFlags>>, rest: string[]): Source {
  const [first = "--", ...others] = rest;
  const namesApplication = first !== "--";
  if (namesApplication && (flags.config !== undefined || !APPLICATION_FILE.test(first))) {
    throw new UsageError(
      `unexpected ${quoted(first)}; give -c FILE or an application such as app.ts, and put its arguments behind --`,
    );
  }
  const named = namesApplication ? first : flags.config;
  const source = {
    file: named ?? DEFAULT_FILE,
    args: namesApplication && others[0] === "--" ? others.slice(1) : others,
    directory: process.cwd(),
    startDirectory: startDirectory(),
    environment: process.env,
    skipChroot: flags["no-chroot"],
    skipRunas: flags["no-runas"],
  };
  return embedded ? withEmbedded(source, embedded, named) : source;
}

/** Throws, with advice, if no file was named and the default one is missing. */
export function requireProject({ file }: Source): void {
  if (file !== DEFAULT_FILE || existsSync(file)) return;
  const next = existsSync("redoubt.conf")
    ? "to use the one that is, add: -c redoubt.conf"
    : existsSync("package.json")
      ? "to serve this application as it is, run: redoubt serve"
      : "name a configuration with -c FILE, or make a project with: redoubt create NAME";
  throw new Error(`there is no ${DEFAULT_FILE} here; ${next}`);
}

/** The command line that starts this same program with other arguments. */
export function ownCommand(args: readonly string[]): [program: string, ...args: string[]] {
  return [process.execPath, ...process.execArgv, process.argv[1] as string, ...args];
}
