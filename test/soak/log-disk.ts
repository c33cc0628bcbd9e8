// Where the access log goes: a small tmpfs that only the server sees. Without root, a limit on the size of the
// parent's files stands in for a full one.
import assert from "node:assert/strict";
import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setSoftLimit } from "../support/limits.ts";
import { isRoot } from "../support/prerequisites.ts";
import { makeDirectory } from "../support/server.ts";

const SIZE = 32 * 1024 * 1024;
const WHOLE_LINE = /^127\.0\.0\.1 - - \[[^\]]+\] "[^"]+" \d{3} \d+ "-" "-"$/gm;

export class LogDisk {
  #directory = makeDirectory();
  logPath = join(this.#directory, "access.log");
  /** Since the last rotation. */
  wasFull = false;
  #server;
  #rotatedLines = 0;

  get wrapper() {
    const mount = `mount -t tmpfs -o size=${SIZE},mode=755 tmpfs "$0" && exec "$@"`;
    return isRoot ? ["unshare", "--mount", "sh", "-c", mount, this.#directory] : [];
  }

  attach(server) {
    this.#server = server;
  }

  /** Whole lines, since the start. */
  get lines() {
    return this.#rotatedLines + (readFileSync(this.#reach("access.log"), "latin1").match(WHOLE_LINE)?.length ?? 0);
  }

  /** What the server says that it has dropped. */
  get dropped() {
    return this.#server.logs.reduce((sum, { dropped = 0 }) => sum + dropped, 0);
  }

  /** Only while nothing is being written. */
  rotate() {
    this.#rotatedLines = this.lines;
    this.wasFull = false;
    truncateSync(this.#reach("access.log"));
  }

  fill() {
    this.wasFull = true;
    if (isRoot) assert.throws(() => writeFileSync(this.#reach("filler"), Buffer.alloc(SIZE + 1)), { code: "ENOSPC" });
    else setSoftLimit(this.#server.pid, "fsize", statSync(this.logPath).size + 1000);
  }

  free() {
    if (isRoot) rmSync(this.#reach("filler"));
    else setSoftLimit(this.#server.pid, "fsize", "unlimited");
  }

  #reach(name) {
    return join(`/proc/${this.#server.pid}/root`, this.#directory, name);
  }
}
