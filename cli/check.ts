import { styleText } from "node:util";
import { printable } from "../base/printable.ts";
import { dryRun, settingsFrom } from "../processes/parent/index.ts";
import { withoutPasswords } from "../settings/conninfo.ts";
import { openWithoutStrict } from "./check/network.ts";
import { permissionChecks } from "./check/permissions.ts";
import { parseFlags, requireProject, SETTINGS_HELP, settingsFlags, sourceFrom } from "./options.ts";
import { printJson, report, reportWarnings } from "./report.ts";

export const help: string = `Usage: redoubt check [OPTION...] [-c FILE | APP.ts [ARG...]]

Checks the settings, the handlers, certificates and keys, users and permissions. It binds no port,
writes no file and runs no hook, so it is safe beside a running server. Run it as the server's user.

${SETTINGS_HELP}
      --json           print the settings, and check nothing else`;

export default async function check(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, { ...settingsFlags, json: { type: "boolean" } });
  const source = sourceFrom(flags, rest);
  requireProject(source);
  reportWarnings();
  const loaded = await settingsFrom(source);
  const { settings, notices } = loaded;
  for (const notice of notices) report(notice);
  if (flags.json) {
    printJson(settings, withoutSecrets);
    return 0;
  }
  const open = openWithoutStrict(settings);
  if (open) report(open);
  const problems = await dryRun(loaded, source.args, permissionChecks(settings));
  for (const problem of problems) report(problem);
  const count = `${problems.length} problem${problems.length === 1 ? "" : "s"}`;
  if (problems.length === 0) console.log(`${printable(source.file)} is valid`);
  else console.error(styleText("red", `${printable(source.file)} has ${count}`, { stream: process.stderr }));
  return problems.length === 0 ? 0 : 1;
}

/** Leaves out passwords and the values of variables, and locations too, so that files that mean the same print the same. */
function withoutSecrets(key: string, value: unknown): unknown {
  if (key === "conninfo") return withoutPasswords(value as string);
  if (key === "environment" || key === "variables") return Object.keys(value as object);
  return key === "at" ? undefined : value;
}
