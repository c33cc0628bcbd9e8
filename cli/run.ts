import { runServer } from "../processes/parent/main.ts";
import { loadOptionsFrom, parseFlags, settingsFlags } from "./options.ts";

export default function run(args: string[]): Promise<number> {
  const flags = parseFlags(args, {
    ...settingsFlags,
    quiet: { type: "boolean", short: "q", default: false },
    // Kore's name for what is the default.
    foreground: { type: "boolean", short: "f" },
  });
  return runServer({ ...loadOptionsFrom(flags), quiet: flags.quiet });
}
