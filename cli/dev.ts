import { resolve } from "node:path";
import { messageOf } from "../base/errors.ts";
import { execve } from "../base/execve.compat.ts";
import { log } from "../base/log.ts";
import { runServer } from "../processes/parent/index.ts";
import { inspectHost } from "../sandbox/host.ts";
import { DEBUGGING_HELP } from "./debugging-flags.ts";
import { devSource } from "./dev/source.ts";
import { SourceWatcher } from "./dev/watcher.ts";
import { ownCommand, SETTINGS_HELP } from "./options.ts";
import { SITE_HELP } from "./serve/flags.ts";

export const help: string = `Usage: redoubt dev [OPTION...] [-c FILE | APP.ts [ARG...]]
       redoubt dev [FILE|DIRECTORY] [OPTION...] [-- ARG...]

Serves, and reloads whenever code or configuration is saved. After a mistake, the last version that
worked goes on serving. The sandbox is on, so what it denies shows here first. A handler's error
is shown to the client.

${SETTINGS_HELP}
${DEBUGGING_HELP}

A project with no configuration is run as by "redoubt serve", and takes its options:

${SITE_HELP}`;

export default async function dev(given: string[]): Promise<number> {
  const { source, args } = devSource(given);
  const host = inspectHost();
  const watcher = new SourceWatcher(source.directory, source.declare ? [] : [resolve(source.file)]);
  const firstChange = Promise.withResolvers<void>();
  let isServing = false;
  let isStale = false;
  const reload = (): void => void process.emit("SIGHUP");
  watcher.onChange = (path) => {
    log.info(`${path} has changed`);
    if (isServing) return reload();
    isStale = true;
    firstChange.resolve();
  };

  try {
    return await runServer({
      ...source,
      quiet: false,
      skipChroot: source.skipChroot || !host.canChroot,
      skipRunas: source.skipRunas || !host.canSwitchUser,
      amend(settings) {
        source.amend?.(settings);
        settings.workers.count ??= 1;
        settings.logFile = undefined;
        settings.debugging = { ...settings.debugging, showsErrors: true };
      },
      onLoad: (loaded) => watcher.follow(loaded),
      onReady() {
        isServing = true;
        if (isStale) reload();
      },
    });
  } catch (error) {
    log.error(messageOf(error));
  }

  // The server that failed no longer acts on them.
  for (const signal of ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM"]) process.on(signal, () => process.exit(1));
  log.info("not serving; save a file to try again");
  await firstChange.promise;
  // A server starts only once, so this process becomes a new one, under the same pid.
  return execve(ownCommand(["dev", ...args]), process.env);
}
