import type { Logger, pino } from "pino";
import { lazy } from "../../../../base/lazy.ts";
import type { LogLevel } from "../../../../base/log.ts";
import { log } from "../../../../base/log.ts";
import { shortened } from "../../../../ipc/parent-link.ts";
import { libraries } from "../application/libraries.ts";

const MAX_LINE = 256 * 1024;

/** Writes one of pino's JSON lines to the server's log. */
export function logLine(line: string): void {
  const { level, msg = "", ...fields } = JSON.parse(line);
  const name = level >= 50 ? "error" : level >= 40 ? "warn" : level >= 30 ? "info" : "debug";
  log[name](String(msg), line.length > MAX_LINE ? { oversized: shortened(line) } : fields);
}

/** Returns a function that makes the application's logger on its first call. */
export function lazyLogger(level: LogLevel): () => Logger {
  return lazy(() =>
    libraries.load<typeof pino>("pino")({ level, base: undefined, timestamp: false }, { write: logLine }),
  );
}
