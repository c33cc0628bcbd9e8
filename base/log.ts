import { printableLines } from "./printable.ts";

export const logLevels = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof logLevels)[number];
export type LogFields = Record<string, unknown>;
export type LogWriter = (level: LogLevel, message: string, fields: LogFields) => void;
type LogFunction = (message: string, fields?: LogFields) => void;

const THROTTLE_INTERVAL = 10_000;
const THROTTLED_LINES = 20;

class Log {
  #writer: LogWriter = (_level, message) => console.error(printableLines(message));

  // Not methods, because callers pass them around.
  readonly debug: LogFunction = this.#atLevel("debug");
  readonly info: LogFunction = this.#atLevel("info");
  readonly warn: LogFunction = this.#atLevel("warn");
  readonly error: LogFunction = this.#atLevel("error");

  sendTo(writer: LogWriter): void {
    this.#writer = writer;
  }

  #atLevel(level: LogLevel): LogFunction {
    return (message, fields = {}) => this.#writer(level, message, fields);
  }
}

export const log: Log = new Log();

/** The parent writes the log itself; a child sends it there. */
export function sendLogTo(writer: LogWriter): void {
  log.sendTo(writer);
}

/** For lines that a client or an application can cause at will: repeats and floods become a count. */
export class ThrottledLog {
  readonly #subject: string;
  readonly #write: LogFunction;
  readonly #seen = new Set<string>();
  #suppressed = 0;

  constructor(subject: string, write: LogFunction = log.warn) {
    this.#subject = subject;
    this.#write = write;
  }

  write(message: string, fields?: LogFields): void {
    if (this.#seen.has(message) || this.#seen.size >= THROTTLED_LINES) {
      this.#suppressed++;
      return;
    }
    if (this.#seen.size === 0) setTimeout(() => this.#reset(), THROTTLE_INTERVAL).unref();
    this.#seen.add(message);
    this.#write(message, fields);
  }

  #reset(): void {
    if (this.#suppressed > 0) this.#write(`${this.#suppressed} more lines about ${this.#subject} were left out`);
    this.#seen.clear();
    this.#suppressed = 0;
  }
}
