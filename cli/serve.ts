import { runServer } from "../processes/parent/index.ts";
import { DEBUGGING_HELP } from "./debugging-flags.ts";
import { invocation } from "./invocation.ts";
import { SITE_HELP } from "./serve/flags.ts";
import { siteSource } from "./serve/source.ts";

export const help: string = `Usage: redoubt serve [FILE|DIRECTORY] [OPTION...] [-- ARG...]

Serves a Node application as it is, over HTTPS and in a sandbox, with no configuration. It runs FILE,
or the start script or main of the directory's package.json, and loads .env.

${SITE_HELP}
  -r, --no-runas            do not switch users
${DEBUGGING_HELP}

Of this shell's variables the app gets NODE_ENV, NODE_OPTIONS, and each that --env NAME names.
"redoubt reload" starts the app anew and fails no request. "redoubt init" writes the configuration.`;

export default function serve(args: string[]): Promise<number> {
  return runServer({ ...siteSource(args, "serve"), quiet: false, invocation });
}
