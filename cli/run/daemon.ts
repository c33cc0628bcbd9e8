// Both ends of `redoubt run -d`: the command that waits, and the server that it leaves behind.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, createReadStream, fstatSync, writeSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { failure, messageOf } from "../../base/errors.ts";
import { printable } from "../../base/printable.ts";
import { openToAppend, type RunOptions, runServer, type Source, settingsFrom } from "../../processes/parent/index.ts";
import { STANDARD_OUTPUT } from "../../settings/model.ts";
import { ownCommand } from "../options.ts";
import { report, reportWarnings } from "../report.ts";

export const DAEMON_LOG = "redoubt.log";
export const DAEMON_PID_FILE = "redoubt.pid";
const READY = "ready";
const WARN = 40;

/** A daemon has no standard output, so all that would go there goes to its log file. */
export function asDaemon(source: Source): Source {
  return {
    ...source,
    amend(settings): void {
      source.amend?.(settings);
      settings.pidFile ??= DAEMON_PID_FILE;
      if (!settings.logFile || settings.logFile === STANDARD_OUTPUT) settings.logFile = DAEMON_LOG;
      for (const { accessLog } of settings.domains) {
        if (accessLog?.path === STANDARD_OUTPUT) accessLog.path = settings.logFile;
      }
    },
  };
}

/** Resolves once the server is ready. `source` is unset for a server that gets its settings from elsewhere. */
export async function startDaemon(args: string[], env: NodeJS.ProcessEnv, source?: Source): Promise<number> {
  reportWarnings();
  const logFile = (source && (await settingsFrom(source)).settings.logFile) ?? resolve(DAEMON_LOG);
  let log: number;
  try {
    log = openToAppend(logFile);
  } catch (error) {
    throw failure(`a daemon needs a logfile that it can write, and ${logFile} is none`, error);
  }
  const before = fstatSync(log);
  const [command, ...words] = ownCommand(["run", "--daemon-fd", "3", ...args]);
  const daemon = spawn(command, words, { env, detached: true, stdio: ["ignore", log, log, "pipe"] });
  const exited = once(daemon, "exit");
  const outcome = await text(daemon.stdio[3] as Readable);
  if (before.isFile()) await repeatWarnings(logFile, before.size).catch(() => {});
  if (outcome === READY) {
    console.log(`serving in the background as pid ${daemon.pid}, and logging to ${printable(logFile)}`);
    return 0;
  }
  const [status, signal] = await exited;
  throw new Error(
    outcome || `the server ended with ${signal ?? `status ${status}`} before it was ready; see ${logFile}`,
  );
}

/** Prints the warnings that the daemon logged while it started, such as a missing sandbox layer. */
async function repeatWarnings(logFile: string, start: number): Promise<void> {
  for await (const line of createInterface(createReadStream(logFile, { start }))) {
    const { level = 0, msg } = line.startsWith('{"level":') ? JSON.parse(line) : {};
    if (level >= WARN) report(msg);
  }
}

/** Writes the outcome of the start to `fd`. */
export async function serveAsDaemon(options: RunOptions, fd: number): Promise<number> {
  let hasReported = false;
  function reportOutcome(outcome: string): void {
    if (hasReported) return;
    hasReported = true;
    try {
      writeSync(fd, outcome);
    } catch {
      // The command that started the daemon has exited.
    }
    closeSync(fd);
  }
  try {
    return await runServer({ ...options, onReady: () => reportOutcome(READY) });
  } catch (error) {
    reportOutcome(messageOf(error));
    throw error;
  }
}
