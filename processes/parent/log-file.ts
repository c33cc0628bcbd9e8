import { closeSync, writeSync } from "node:fs";
import { codeOf } from "../../base/errors.ts";
import { STANDARD_OUTPUT } from "../../settings/model.ts";
import { openToAppend } from "./operator-files.ts";

const STDOUT = 1;
const NEWLINE = 0x0a;
const nap = new Int32Array(new SharedArrayBuffer(4));

export interface LostLines {
  count: number;
  cause: unknown;
}

/** A file of lines, or standard output. Writes are synchronous, so two logs that share one never interleave. */
export class LogFile {
  readonly path: string;
  #fd: number;
  /** A full disk cut the last line short. */
  #torn = false;

  constructor(path: string) {
    this.path = path;
    this.#fd = path === STANDARD_OUTPUT ? STDOUT : openToAppend(path);
  }

  /** If it throws, the old file stays in use. */
  reopen(): void {
    if (this.path === STANDARD_OUTPUT) return;
    const fd = openToAppend(this.path);
    closeSync(this.#fd);
    this.#fd = fd;
  }

  write(lines: string): LostLines | undefined {
    const bytes = Buffer.from(this.#torn ? `\n${lines}` : lines);
    let written = 0;
    let lost: LostLines | undefined;
    while (written < bytes.length && !lost) {
      try {
        written += writeSync(this.#fd, bytes, written);
      } catch (cause) {
        if (codeOf(cause) === "EAGAIN") Atomics.wait(nap, 0, 0, 1);
        // A line that lacks only its newline is not lost: the next write begins with one.
        else lost = { cause, count: bytes.subarray(written + 1).filter((byte) => byte === NEWLINE).length };
      }
    }
    if (written > 0) this.#torn = bytes[written - 1] !== NEWLINE;
    return lost;
  }

  close(): void {
    if (this.path !== STANDARD_OUTPUT) closeSync(this.#fd);
  }
}
