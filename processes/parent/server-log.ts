import { isatty } from "node:tty";
import { styleText } from "node:util";
import { type Logger, pino } from "pino";
import { causeOf, failure } from "../../base/errors.ts";
import type { LogLevel } from "../../base/log.ts";
import { type LogFields, type LogWriter, log, sendLogTo } from "../../base/log.ts";
import { printableJson, printableLines } from "../../base/printable.ts";
import { type Settings, STANDARD_OUTPUT } from "../../settings/model.ts";
import { totals } from "./control/totals.ts";
import { LogFile } from "./log-file.ts";
import { LogStream, type LostLines } from "./log-stream.ts";

const COLOURS = { debug: "gray", info: "green", warn: "yellow", error: "red" } as const;
const LOSS_REPORT_INTERVAL = 1000;

/** The server's own log: pino's JSON, or text for a person at a terminal. */
export class ServerLog {
  readonly #quiet: boolean;
  readonly #logger: Logger;
  #file = new LogFile(STANDARD_OUTPUT);
  #isTerminal = isatty(1);
  #copy?: LogWriter;
  /** The line that pino has just made. */
  #json = "";
  #unreported?: LostLines;

  constructor(quiet: boolean) {
    this.#quiet = quiet;
    // No serialisers: fields come from children, and are plain data already.
    const options = {
      base: undefined,
      level: quiet ? "warn" : "info",
      serializers: { err: (value: unknown): unknown => value },
    };
    this.#logger = pino(options, {
      write: (line: string): void => {
        this.#json = line;
      },
    });
    sendLogTo((level, message, fields) => this.#write(level, message, fields));
    process.on("exit", () => {
      this.#reportLoss();
      LogStream.flushAll();
    });
  }

  configure({ logFile = STANDARD_OUTPUT, logLevel }: Settings): void {
    if (logFile !== this.#file.path) {
      const previous = this.#file;
      try {
        this.#file = new LogFile(logFile);
      } catch (error) {
        throw failure(`logfile ${logFile}`, error);
      }
      previous.close();
      this.#isTerminal = logFile === STANDARD_OUTPUT && isatty(1);
    }
    this.#logger.level = this.#quiet && logLevel !== "error" ? "warn" : logLevel;
  }

  /** Sends a copy of every line to `destination`. */
  copyTo(destination: LogWriter): void {
    this.#copy = destination;
  }

  reopen(): void {
    try {
      this.#file.reopen();
    } catch (error) {
      log.error(`cannot reopen ${this.#file.path}: ${causeOf(error)}`);
    }
  }

  #write(level: LogLevel, message: string, given: LogFields): void {
    if (!this.#logger.isLevelEnabled(level)) return;
    const { level: _level, time: _time, msg: _msg, ...fields } = given;
    const lost = this.#file.write(this.#format(level, message, fields), fields.process === undefined);
    if (lost) {
      totals.droppedServerLogLines += lost.count;
      this.#reportLater(lost);
    }
    this.#copy?.(level, message, signed(fields));
  }

  #format(level: LogLevel, message: string, fields: LogFields): string {
    if (this.#isTerminal) return asText(level, message, fields);
    this.#logger[level](signed(fields), "%s", message);
    return printableJson(this.#json);
  }

  #reportLater({ count, cause }: LostLines): void {
    if (!this.#unreported) setTimeout(() => this.#reportLoss(), LOSS_REPORT_INTERVAL).unref();
    this.#unreported = { count: count + (this.#unreported?.count ?? 0), cause };
  }

  /** Tries until the log takes the report. */
  #reportLoss(): void {
    const lost = this.#unreported;
    if (!lost) return;
    this.#unreported = undefined;
    const message = `dropped ${lost.count} log lines: ${causeOf(lost.cause)}`;
    if (this.#file.write(this.#format("error", message, { dropped: lost.count }), true)) this.#reportLater(lost);
  }
}

function signed(fields: LogFields): LogFields {
  return { process: "parent", pid: process.pid, ...fields };
}

function asText(level: LogLevel, message: string, { node, process: name, stack }: LogFields): string {
  const source = typeof node === "string" ? `${node} ${name}` : name;
  const time = styleText("dim", new Date().toTimeString().slice(0, 8));
  const text = `${source ? `${source}: ` : ""}${message}${typeof stack === "string" ? `\n${stack}` : ""}`;
  return `${time} ${styleText(COLOURS[level], level.padEnd(5))} ${printableLines(text)}\n`;
}
