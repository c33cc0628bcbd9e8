import { type ParseArgsOptionsConfig, parseArgs } from "node:util";
import { messageOf } from "../ipc/errors.ts";
import type { Source } from "../processes/parent/configuration.ts";
import { APPLICATION_FILE } from "../settings/queries.ts";

export class UsageError extends Error {}

/** The flags that decide what the settings are. */
export const settingsFlags = {
  config: { type: "string", short: "c" },
  "no-chroot": { type: "boolean", short: "n", default: false },
  "no-runas": { type: "boolean", short: "r", default: false },
} as const;

export const SETTINGS_HELP = `  -c, --config FILE    the configuration (default: conf/redoubt.conf)
  -n, --no-chroot      do not chroot
  -r, --no-runas       do not switch users`;

type Flags<T extends ParseArgsOptionsConfig> = ReturnType<typeof parseArgs<{ options: T }>>["values"];

/** `rest` begins at the first word that is not a flag, or behind "--". Flags in it are the application's. */
export function parseFlags<const T extends ParseArgsOptionsConfig>(
  args: string[],
  options: T,
): { flags: Flags<T>; rest: string[] } {
  const { tokens } = parseArgs({ args, options, strict: false, tokens: true });
  const end = tokens.find(({ kind }) => kind !== "option")?.index ?? args.length;
  try {
    return { flags: parseArgs({ args: args.slice(0, end), options }).values, rest: args.slice(end) };
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

export function sourceFrom(flags: Flags<typeof settingsFlags>, rest: string[]): Source {
  const [first = "--", ...others] = rest;
  const namesApplication = first !== "--";
  if (namesApplication && (flags.config !== undefined || !APPLICATION_FILE.test(first))) {
    throw new UsageError(
      `unexpected ${JSON.stringify(first)}; give -c FILE or an application such as app.ts, and put its arguments behind --`,
    );
  }
  return {
    file: namesApplication ? first : (flags.config ?? "conf/redoubt.conf"),
    args: namesApplication && others[0] === "--" ? others.slice(1) : others,
    directory: process.cwd(),
    environment: process.env,
    skipChroot: flags["no-chroot"],
    skipRunas: flags["no-runas"],
  };
}
