import { closeSync, fstatSync, writeSync } from "node:fs";
import { isatty } from "node:tty";
import { STANDARD_OUTPUT } from "../../settings/model.ts";
import { countLines, LogStream, type LostLines } from "./log-stream.ts";
import { openToAppend } from "./operator-files.ts";

const STDOUT = 1;
const NEWLINE = 0x0a;

/** A file of lines, or standard output. Two logs that share one never interleave within a line. */
export class LogFile {
  readonly path: string;
  /** A descriptor where no other program can hold up a write. */
  #target: number | LogStream;
  /** A full disk cut the last line short. */
  #torn = false;

  constructor(path: string) {
    this.path = path;
    this.#target = this.#open();
  }

  /** If it throws, the old file stays in use. */
  reopen(): void {
    const target = this.#open();
    this.close();
    this.#target = target;
  }

  /** `isUrgent` lines are kept a little longer for a reader that is behind. */
  write(lines: string, isUrgent: boolean = false): LostLines | undefined {
    if (this.#target instanceof LogStream) return this.#target.write(lines, isUrgent);
    const bytes = Buffer.from(this.#torn ? `\n${lines}` : lines);
    let written = 0;
    let lost: LostLines | undefined;
    try {
      while (written < bytes.length) written += writeSync(this.#target, bytes, written);
    } catch (cause) {
      // A line that lacks only its newline is not lost: the next write begins with one.
      lost = { cause, count: countLines(bytes.subarray(written + 1)) };
    }
    if (written > 0) this.#torn = bytes[written - 1] !== NEWLINE;
    return lost;
  }

  close(): void {
    if (this.#target instanceof LogStream) this.#target.release();
    else if (this.#target !== STDOUT) closeSync(this.#target);
  }

  #open(): number | LogStream {
    const fd = this.path === STANDARD_OUTPUT ? STDOUT : openToAppend(this.path);
    const stats = fstatSync(fd);
    return stats.isFIFO() || stats.isSocket() || isatty(fd) ? LogStream.of(fd) : fd;
  }
}
