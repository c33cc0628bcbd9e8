import { type ParseArgsOptionsConfig, parseArgs } from "node:util";
import { messageOf } from "../ipc/errors.ts";
import type { LoadOptions } from "../settings/load.ts";

export class UsageError extends Error {}

/** The flags that decide what the settings are. */
export const settingsFlags = {
  config: { type: "string", short: "c", default: "conf/redoubt.conf" },
  "no-chroot": { type: "boolean", short: "n", default: false },
  "no-runas": { type: "boolean", short: "r", default: false },
} as const;

type Flags<T extends ParseArgsOptionsConfig> = ReturnType<typeof parseArgs<{ options: T }>>["values"];

export function parseFlags<const T extends ParseArgsOptionsConfig>(args: string[], options: T): Flags<T> {
  try {
    return parseArgs({ args, options }).values;
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

export function loadOptionsFrom(flags: Flags<typeof settingsFlags>): LoadOptions {
  return {
    file: flags.config,
    directory: process.cwd(),
    environment: process.env,
    skipChroot: flags["no-chroot"],
    skipRunas: flags["no-runas"],
  };
}
