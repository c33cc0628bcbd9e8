import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { failure } from "../../base/errors.ts";
import { realPathOf } from "../../base/paths.ts";
import { processExists } from "../../base/pids.ts";
import { readPublicFile } from "./operator-files.ts";

export const PARENT_TITLE = "redoubt: parent";

function pidIn(path: string): number | undefined {
  try {
    return Number(/^\s*([1-9]\d*)\s*$/.exec(readPublicFile({ path, at: "pidfile" }))?.[1]) || undefined;
  } catch {
    return undefined;
  }
}

/** A server that was killed leaves its file behind, and its pid may have gone to another program since. */
function isServer(pid: number): boolean {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, "utf8").startsWith(PARENT_TITLE);
  } catch {
    // Where /proc hides other users' processes, any process that exists is taken for a server.
    return processExists(pid);
  }
}

/** The file that holds the parent's pid while it runs. */
export class PidFile {
  #path?: string;

  /** Throws if the file is another live server's. */
  requireVacant(path: string | undefined): void {
    const pid = path && pidIn(path);
    if (pid && pid !== process.pid && isServer(pid)) {
      throw new Error(`pidfile ${path} belongs to a running server; stop that one first, with: kill ${pid}`);
    }
  }

  moveTo(given: string | undefined): void {
    // Two releases can lead to one file, through links to a directory that they share.
    const path = given && join(realPathOf(dirname(given)), basename(given));
    if (path === this.#path) return;
    this.requireVacant(path);
    try {
      if (path) {
        // Made anew, so that a link left in its place is not followed.
        rmSync(path, { force: true });
        writeFileSync(path, `${process.pid}\n`, { flag: "wx" });
      }
      this.remove();
    } catch (error) {
      throw failure(`pidfile ${path ?? this.#path}`, error);
    }
    this.#path = path;
  }

  remove(): void {
    if (this.#path && pidIn(this.#path) === process.pid) rmSync(this.#path, { force: true });
  }
}
