import { withoutPasswords } from "../settings/conninfo.ts";
import { loadSettings } from "../settings/load.ts";
import { loadOptionsFrom, parseFlags, settingsFlags } from "./options.ts";

export default function check(args: string[]): number {
  const flags = parseFlags(args, { ...settingsFlags, json: { type: "boolean" } });
  const { settings, notices } = loadSettings(loadOptionsFrom(flags));
  for (const notice of notices) console.error(`redoubt: ${notice}`);
  console.log(flags.json ? JSON.stringify(settings, printable, 2) : `${flags.config} is valid`);
  return 0;
}

/** Leaves out passwords, and locations too, so that files that mean the same print the same. */
function printable(key: string, value: unknown): unknown {
  if (key === "conninfo") return withoutPasswords(value as string);
  return key === "at" ? undefined : value;
}
