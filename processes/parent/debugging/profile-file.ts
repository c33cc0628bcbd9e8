import { closeSync, fstatSync, mkdirSync, openSync, rmSync } from "node:fs";
import { join } from "node:path";
import { codeOf, failure } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";

/** The file that one process writes its CPU profile to as it ends. */
export class ProfileFile {
  readonly fd: number;
  readonly #name: string;
  readonly #path: string;

  /** Takes the first number that is free, and so replaces no file and follows no link. */
  constructor(directory: string, name: string) {
    this.#name = name;
    for (let number = 1; ; number++) {
      this.#path = join(directory, `${name.replaceAll(" ", "-")}.${number}.cpuprofile`);
      try {
        if (number === 1) mkdirSync(directory, { recursive: true });
        this.fd = openSync(this.#path, "wx", 0o600);
        return;
      } catch (error) {
        const isTaken = codeOf(error) === "EEXIST" && (error as NodeJS.ErrnoException).syscall === "open";
        if (!isTaken) throw failure(`cannot write a profile in ${directory}`, error);
      }
    }
  }

  close(): void {
    const { size } = fstatSync(this.fd);
    closeSync(this.fd);
    if (size > 0) {
      log.info(`the CPU profile of ${this.#name} is in ${this.#path}`);
      return;
    }
    log.warn(`${this.#name} ended before it could write its CPU profile`);
    try {
      rmSync(this.#path);
    } catch {
      // An empty file does no harm.
    }
  }
}
