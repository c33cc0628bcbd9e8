// Lends a worker the code that it cannot reach itself: code outside its root, or beneath a directory that
// its user may not enter. Only regular files are handed over; a directory's descriptor would lead out of a jail.
import { closeSync, fstatSync, openSync, readdirSync, readlinkSync, type Stats, statSync } from "node:fs";
import { dirname } from "node:path";
import { ThrottledLog } from "../../base/log.ts";
import { isWithin, O_PATH } from "../../base/paths.ts";
import { validated } from "../../ipc/channel.ts";
import { Violation } from "../../ipc/frames.ts";
import { type Answer, messages } from "../../ipc/messages.ts";
import { FrameSocket } from "../../ipc/socket.ts";
import { native } from "../../native/index.ts";
import type { Secrets } from "../../sandbox/secrets.ts";
import { ENTER, permits, READ, type User } from "../../sandbox/users.ts";
import type { Child } from "./child.ts";

const FRAME_LIMIT = 16 * 1024;

export interface Loan {
  directories: string[];
  secrets: Secrets;
  /** Unset: the worker has the parent's user. */
  user?: User;
  /** Unset: files of any name. */
  names?: RegExp;
}

/** The only failure that a worker can tell from "not found", or it could explore outside its jail. */
class Unreadable extends Error {}

const refusals = new ThrottledLog("unreadable code");

/** Returns the child's end of a socket on which it may borrow for as long as it lives. */
export function lendFiles(child: Child, loan: Loan): number {
  const [ours, theirs] = native.socketPair();
  const lender = new FileLender(ours, loan, (violation) => child.expel(violation));
  child.ended.then(() => lender.close());
  return theirs;
}

class FileLender {
  readonly #socket: FrameSocket;
  readonly #loan: Loan;

  constructor(fd: number, loan: Loan, onViolation: (violation: string) => void) {
    this.#loan = loan;
    this.#socket = new FrameSocket(fd, FRAME_LIMIT, {
      onFrame: (frame) => this.#answer(validated(messages.borrow.body, frame, "request for a file").path),
      onEnd: (violation) => violation && onViolation(violation),
    });
  }

  close(): void {
    this.#socket.close();
  }

  #answer(path: string): void {
    if (this.#socket.backlog > 0) throw new Violation("requests for files without waiting for the answers");
    try {
      const [body, ...descriptors] = this.#lend(path);
      this.#socket.send({ body }, descriptors);
    } catch (error) {
      this.#socket.send({ failure: error instanceof Unreadable ? "EACCES" : "ENOENT" });
    }
  }

  /** The file is pinned first and judged by where it really is, so no link or rename can swap it. */
  #lend(path: string): [Answer<"borrow">, ...number[]] {
    const pin = openSync(path, O_PATH);
    try {
      const pinned = `/proc/self/fd/${pin}`;
      const realPath = readlinkSync(pinned);
      const stats = fstatSync(pin);
      const granted = this.#loan.directories.filter(
        (directory) => isWithin(realPath, directory) && !this.#loan.secrets.hides(realPath, directory),
      );
      // A key that has just been replaced reads as "NAME (deleted)", which no rule would hide.
      if (granted.length === 0 || stats.nlink === 0) throw new Error("not on loan");
      if (!granted.some((directory) => this.#mayRead(realPath, stats, directory))) {
        refusals.write(
          `user ${this.#loan.user?.uid} may not read ${realPath}; if it is code, run: chmod -R o+rX on it`,
        );
        throw new Unreadable();
      }
      if (stats.isDirectory()) return [{ realPath, entries: readdirSync(pinned) }];
      if (stats.isFile() && this.#loan.names?.test(realPath) !== false) return [{ realPath }, openSync(pinned, "r")];
      throw new Error("not on loan");
    } finally {
      closeSync(pin);
    }
  }

  /** Permissions count from the granted directory down, as they would for the worker itself. */
  #mayRead(path: string, stats: Stats, granted: string): boolean {
    if (path === granted) return true;
    for (let step = dirname(path); step !== granted; step = dirname(step)) {
      if (!permits(this.#loan.user, statSync(step), ENTER)) return false;
    }
    return permits(this.#loan.user, stats, READ);
  }
}
