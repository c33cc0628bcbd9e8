import { printableLines } from "./printable.ts";

export const logLevels = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof logLevels)[number];
export type LogFields = Record<string, unknown>;
export type LogWriter = (level: LogLevel, message: string, fields: LogFields) => void;

const THROTTLE_INTERVAL = 10_000;
const THROTTLED_LINES = 20;

let writer: LogWriter = (_level, message) => console.error(printableLines(message));

/** The parent writes the log itself; a child sends it there. */
export function sendLogTo(destination: LogWriter): void {
  writer = destination;
}

function atLevel(level: LogLevel): (message: string, fields?: LogFields) => void {
  return (message, fields = {}) => writer(level, message, fields);
}

export const log: Record<LogLevel, (message: string, fields?: LogFields) => void> = {
  debug: atLevel("debug"),
  info: atLevel("info"),
  warn: atLevel("warn"),
  error: atLevel("error"),
};

/** For lines that a client or an application can cause at will: repeats and floods become a count. */
export class ThrottledLog {
  readonly #subject: string;
  readonly #write: typeof log.warn;
  readonly #seen = new Set<string>();
  #suppressed = 0;

  constructor(subject: string, write: typeof log.warn = log.warn) {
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
