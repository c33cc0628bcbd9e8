import { loadSettings } from "../settings/load.ts";
import { loadOptionsFrom, parseFlags, settingsFlags } from "./options.ts";

export default function check(args: string[]): number {
  const flags = parseFlags(args, { ...settingsFlags, json: { type: "boolean" } });
  const { settings, notices } = loadSettings(loadOptionsFrom(flags));
  for (const notice of notices) console.error(`redoubt: ${notice}`);
  console.log(flags.json ? JSON.stringify(settings, withoutLocations, 2) : `${flags.config} is valid`);
  return 0;
}

/** Files that mean the same print the same, however they are laid out. */
function withoutLocations(key: string, value: unknown): unknown {
  return key === "at" ? undefined : value;
}
