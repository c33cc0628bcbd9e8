import { isatty } from "node:tty";
import { styleText } from "node:util";
import { type Logger, pino } from "pino";
import { causeOf, failure } from "../../base/errors.ts";
import type { LogLevel } from "../../base/log.ts";
import { type LogFields, type LogWriter, log, sendLogTo } from "../../base/log.ts";
import { type Settings, STANDARD_OUTPUT } from "../../settings/model.ts";
import { LogFile } from "./log-file.ts";

const COLOURS = { debug: "gray", info: "green", warn: "yellow", error: "red" } as const;

/** The server's own log: pino's JSON, or text for a person at a terminal. */
export class ServerLog {
  readonly #quiet: boolean;
  readonly #logger: Logger;
  #file = new LogFile(STANDARD_OUTPUT);
  #isTerminal = isatty(1);
  #copy?: LogWriter;

  constructor(quiet: boolean) {
    this.#quiet = quiet;
    // No serialisers: fields come from children, and are plain data already.
    const options = {
      base: undefined,
      level: quiet ? "warn" : "info",
      serializers: { err: (value: unknown): unknown => value },
    };
    this.#logger = pino(options, { write: (line: string) => this.#file.write(line) });
    sendLogTo((level, message, fields) => this.#write(level, message, fields));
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

  /** Has every line written there too. */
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
    const signed = { process: "parent", pid: process.pid, ...fields };
    if (this.#isTerminal) this.#file.write(asText(level, message, fields));
    else this.#logger[level](signed, "%s", message);
    this.#copy?.(level, message, signed);
  }
}

function asText(level: LogLevel, message: string, { node, process: name, stack }: LogFields): string {
  const source = typeof node === "string" ? `${node} ${name}` : name;
  const time = styleText("dim", new Date().toTimeString().slice(0, 8));
  const text = `${source ? `${source}: ` : ""}${message}${typeof stack === "string" ? `\n${stack}` : ""}`;
  // Further lines are indented and control characters spelt out, so that no text can pass for another entry.
  const safe = text.replace(/\p{Cc}/gu, (character) =>
    character === "\n" ? "\n    " : `\\x${character.charCodeAt(0).toString(16).padStart(2, "0")}`,
  );
  return `${time} ${styleText(COLOURS[level], level.padEnd(5))} ${safe}\n`;
}
