import { settingsFrom } from "../processes/parent/configuration.ts";
import { withoutPasswords } from "../settings/conninfo.ts";
import { parseFlags, SETTINGS_HELP, settingsFlags, sourceFrom } from "./options.ts";

export const help: string = `Usage: redoubt check [OPTION...] [-c FILE | APP.ts]

${SETTINGS_HELP}
      --json           print the settings`;

export default async function check(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, { ...settingsFlags, json: { type: "boolean" } });
  const source = sourceFrom(flags, rest);
  const { settings, notices } = await settingsFrom(source);
  for (const notice of notices) console.error(`redoubt: ${notice}`);
  console.log(flags.json ? JSON.stringify(settings, printable, 2) : `${source.file} is valid`);
  return 0;
}

/** Leaves out passwords, and locations too, so that files that mean the same print the same. */
function printable(key: string, value: unknown): unknown {
  if (key === "conninfo") return withoutPasswords(value as string);
  return key === "at" ? undefined : value;
}
