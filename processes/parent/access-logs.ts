import { causeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import type { Settings } from "../../settings/model.ts";
import { accessLogPaths } from "../../settings/queries.ts";
import { totals } from "./control/totals.ts";
import { LogFile } from "./log-file.ts";

const FLUSH_DELAY = 1000;
const FLUSH_SIZE = 1024 * 1024;

export class AccessLog {
  readonly file: LogFile;
  #pending = "";
  #timer?: NodeJS.Timeout;

  constructor(path: string) {
    this.file = new LogFile(path);
  }

  append(line: string): void {
    this.#pending += `${line}\n`;
    if (this.#pending.length >= FLUSH_SIZE) this.flush();
    else this.#timer ??= setTimeout(() => this.flush(), FLUSH_DELAY);
  }

  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const lost = this.#pending && this.file.write(this.#pending);
    this.#pending = "";
    if (lost) {
      totals.droppedLogLines += lost.count;
      log.error(`dropped ${lost.count} access-log lines: ${this.file.path}: ${causeOf(lost.cause)}`, {
        dropped: lost.count,
      });
    }
  }
}

/** The open access logs, which generations share by path. */
export class AccessLogs {
  readonly #logs = new Map<string, AccessLog>();

  constructor() {
    // For a parent that crashes. It goes ahead of the listener that waits for the logs' readers.
    process.prependListener("exit", () => {
      for (const accessLog of this.#logs.values()) accessLog.flush();
    });
  }

  open(settings: Settings): void {
    for (const { accessLog } of settings.domains) {
      if (!accessLog || this.#logs.has(accessLog.path)) continue;
      try {
        this.#logs.set(accessLog.path, new AccessLog(accessLog.path));
      } catch (error) {
        throw new SettingsError(accessLog.at, `cannot open ${quoted(accessLog.path)}: ${causeOf(error)}`);
      }
    }
  }

  /** The access logs of these settings, in the order of their numbers in a log ring. */
  of(settings: Settings): AccessLog[] {
    return accessLogPaths(settings).map((path) => this.#logs.get(path) as AccessLog);
  }

  reopen(): void {
    for (const [path, accessLog] of this.#logs) {
      accessLog.flush();
      try {
        accessLog.file.reopen();
      } catch (error) {
        log.error(`cannot reopen ${path}: ${causeOf(error)}`);
      }
    }
  }

  /** Flushes and closes the logs that none of these settings name. */
  retain(inUse: readonly Settings[]): void {
    const wanted = new Set(inUse.flatMap(accessLogPaths));
    for (const [path, accessLog] of this.#logs) {
      if (wanted.has(path)) continue;
      this.#logs.delete(path);
      accessLog.flush();
      accessLog.file.close();
    }
  }
}
