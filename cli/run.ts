import { runServer } from "../processes/parent/main.ts";
import { parseFlags, settingsFlags, sourceFrom } from "./options.ts";

export default function run(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, {
    ...settingsFlags,
    quiet: { type: "boolean", short: "q", default: false },
    // Kore's name for what is the default.
    foreground: { type: "boolean", short: "f" },
    "supervisor-fd": { type: "string" },
  });
  const supervisor = flags["supervisor-fd"] === undefined ? undefined : Number(flags["supervisor-fd"]);
  return runServer({ ...sourceFrom(flags, rest), quiet: flags.quiet, supervisor });
}
