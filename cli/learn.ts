import { printable } from "../base/printable.ts";
import { learned, runServer } from "../processes/parent/index.ts";
import { inspectHost, requireListener } from "../sandbox/host.ts";
import { parseFlags, requireProject, SETTINGS_HELP, settingsFlags, sourceFrom } from "./options.ts";
import { report } from "./report.ts";

export const help: string = `Usage: redoubt learn [OPTION...] [-c FILE | APP.ts [ARG...]]

Serves, and allows and records whatever the sandbox would deny. Use the application, and stop the
server with Ctrl-C or SIGTERM. It then prints the lines that the configuration needs.

It trusts the application, which can meanwhile use files, programs and the network as it likes.
Private keys stay hidden.

${SETTINGS_HELP}`;

export default async function learn(args: string[]): Promise<number> {
  const { flags, rest } = parseFlags(args, settingsFlags);
  const source = sourceFrom(flags, rest);
  requireProject(source);
  requireListener(inspectHost(), "learn");
  report(
    "learn trusts the application: it can use files, programs and the network as it likes, though no private key. " +
      "Use it now, and then stop the server to see the lines.",
  );
  try {
    return await runServer({
      ...source,
      quiet: false,
      amend(settings) {
        source.amend?.(settings);
        settings.isLearning = true;
      },
    });
  } finally {
    console.log(learned.lines().map(printable).join("\n") || "# The sandbox would have denied nothing.");
  }
}
