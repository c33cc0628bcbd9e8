import type { ChildProcess } from "node:child_process";
import type { Readable } from "node:stream";
import type { LogLevel } from "../../base/log.ts";
import { within } from "../../base/timing.ts";

const MAX_LINE = 16 * 1024;
/** How long a program that the child left running may keep its output open. */
const LINGER = 500;

type LineListener = (level: LogLevel, line: string) => void;

/**
 * Passes on each line of a child's standard output and error. It never stops reading, because a child waits for its
 * writes: see writeOutputSynchronously.
 */
export class ChildOutput {
  readonly #streams: Readable[] = [];
  readonly #closed: Promise<unknown>[] = [];

  constructor({ stdout, stderr }: ChildProcess, onLine: LineListener) {
    if (stdout) this.#relay(stdout, "info", onLine);
    if (stderr) this.#relay(stderr, "warn", onLine);
  }

  /** For when the child has exited. Resolves once its last line has been passed on. */
  async finish(): Promise<void> {
    await within(Promise.all(this.#closed), LINGER);
    // If this process was held up, the timer has fired ahead of the reads.
    await new Promise(setImmediate);
    for (const stream of this.#streams) stream.destroy();
    await Promise.all(this.#closed);
  }

  #relay(stream: Readable, level: LogLevel, onLine: LineListener): void {
    let partial = "";
    stream.setEncoding("utf8");
    stream.on("data", (text: string) => {
      const lines = (partial + text).split("\n");
      partial = lines.pop() as string;
      if (partial.length > MAX_LINE) {
        lines.push(partial);
        partial = "";
      }
      for (const line of lines) if (line.trim()) onLine(level, line);
    });
    stream.on("error", (error) => onLine("warn", `its output was lost: ${error.message}`));
    stream.on("close", () => partial.trim() && onLine(level, partial));
    this.#streams.push(stream);
    this.#closed.push(new Promise((resolve) => stream.once("close", resolve)));
  }
}
