import { closeSync, fstatSync, writeSync } from "node:fs";
import { codeOf } from "../../base/errors.ts";
import { sleepSync } from "../../base/timing.ts";
import { native } from "../../native/index.ts";

const MAX_BACKLOG = 16 * 1024 * 1024;
/** Room past the bound for the lines that say what was lost, and why. */
const RESERVE = 1024 * 1024;
/** A burst within one turn of the loop tries the reader again after this many bytes. */
const RETRY_BYTES = 16 * 1024;
const LONGEST_RETRY_DELAY = 100;
/** At exit, how long a reader may take nothing, and how long it may take in all. */
const EXIT_IDLE_TIMEOUT = 2000;
const EXIT_TIMEOUT = 10_000;
const STDOUT = 1;
const STDERR = 2;
const NEWLINE = 0x0a;
const EMPTY = Buffer.alloc(0);

export interface LostLines {
  count: number;
  cause: unknown;
}

export function countLines(bytes: Buffer): number {
  let count = 0;
  for (let at = bytes.indexOf(NEWLINE); at >= 0; at = bytes.indexOf(NEWLINE, at + 1)) count++;
  return count;
}

/** Returns 0 if the reader takes nothing now. Other programs may share the descriptor, so its mode is put back. */
function writeWithoutWaiting(fd: number, bytes: Buffer): number {
  const wasBlocking = native.setBlocking(fd, false);
  try {
    return writeSync(fd, bytes);
  } catch (error) {
    if (codeOf(error) === "EAGAIN") return 0;
    throw error;
  } finally {
    if (wasBlocking) native.setBlocking(fd, true);
  }
}

/**
 * A log that another program reads: a pipe, a socket or a terminal. Lines wait in bounded memory for a reader that is
 * behind, and the server never does. Logs that lead to the same reader share one, so their lines do not interleave.
 */
export class LogStream {
  static readonly #open = new Map<string, LogStream>();

  readonly #key: string;
  readonly #fd: number;
  #users = 0;
  /** What is being written. */
  #head: Buffer = EMPTY;
  #queued: string[] = [];
  #queuedBytes = 0;
  #bytesSinceAttempt = 0;
  #retry?: NodeJS.Timeout;
  #retryDelay = 1;
  /** Lost to a failed write, and not yet reported. */
  #lost?: LostLines;

  private constructor(key: string, fd: number) {
    this.#key = key;
    this.#fd = fd;
  }

  /** Takes over the descriptor. Each call needs a `release`. */
  static of(fd: number): LogStream {
    const { dev, ino } = fstatSync(fd, { bigint: true });
    const stream = LogStream.#open.getOrInsertComputed(`${dev} ${ino}`, (key) => new LogStream(key, fd));
    if (stream.#fd !== fd && fd !== STDOUT) closeSync(fd);
    stream.#users++;
    return stream;
  }

  /** For the process's last moment. Blocks while readers keep taking lines, and tells standard error of the rest. */
  static flushAll(): void {
    const streams = [...LogStream.#open.values()];
    const start = performance.now();
    let lastProgress = start;
    while (streams.some((stream) => stream.#backlog > 0)) {
      const now = performance.now();
      if (now - lastProgress > EXIT_IDLE_TIMEOUT || now - start > EXIT_TIMEOUT) break;
      if (streams.filter((stream) => stream.#flush()).length > 0) lastProgress = now;
      else sleepSync(1);
    }
    const count = streams.reduce((sum, stream) => sum + stream.#discard(), 0);
    if (count === 0) return;
    try {
      writeWithoutWaiting(STDERR, Buffer.from(`redoubt: dropped ${count} log lines at exit: the reader is behind\n`));
    } catch {
      // There is nowhere left to say it.
    }
  }

  get #backlog(): number {
    return this.#head.length + this.#queuedBytes;
  }

  /** Returns what has been lost since the last call. */
  write(lines: string, mayUseReserve: boolean): LostLines | undefined {
    const size = Buffer.byteLength(lines);
    this.#bytesSinceAttempt += size;
    if (this.#backlog + size > MAX_BACKLOG + (mayUseReserve ? RESERVE : 0)) {
      this.#lose(countLines(Buffer.from(lines)), "the reader is behind");
    } else {
      this.#queued.push(lines);
      this.#queuedBytes += size;
    }
    if (!this.#retry || this.#bytesSinceAttempt >= RETRY_BYTES) this.#flush();
    const lost = this.#lost;
    this.#lost = undefined;
    return lost;
  }

  /** It closes once its last lines are written. */
  release(): void {
    this.#users--;
    this.#closeIfUnused();
  }

  /** Returns whether the reader took anything. */
  #flush(): boolean {
    const before = this.#backlog;
    if (before === 0) return false;
    this.#bytesSinceAttempt = 0;
    try {
      while (this.#backlog > 0) {
        if (this.#head.length === 0) this.#head = this.#takeQueued();
        const written = writeWithoutWaiting(this.#fd, this.#head);
        if (written === 0) break;
        this.#head = written === this.#head.length ? EMPTY : this.#head.subarray(written);
      }
    } catch (cause) {
      this.#lose(this.#discard(), cause);
    }
    const hasProgressed = this.#backlog < before;
    this.#retryDelay = hasProgressed ? 1 : Math.min(2 * this.#retryDelay, LONGEST_RETRY_DELAY);
    clearTimeout(this.#retry);
    this.#retry = this.#backlog > 0 ? setTimeout(() => this.#flush(), this.#retryDelay).unref() : undefined;
    this.#closeIfUnused();
    return hasProgressed;
  }

  #takeQueued(): Buffer {
    const bytes = Buffer.from(this.#queued.join(""));
    this.#queued = [];
    this.#queuedBytes = 0;
    return bytes;
  }

  /** Returns the number of lines. */
  #discard(): number {
    const count = countLines(this.#head) + countLines(this.#takeQueued());
    this.#head = EMPTY;
    return count;
  }

  #lose(count: number, cause: unknown): void {
    this.#lost = { count: count + (this.#lost?.count ?? 0), cause };
  }

  #closeIfUnused(): void {
    if (this.#users > 0 || this.#backlog > 0) return;
    LogStream.#open.delete(this.#key);
    if (this.#fd !== STDOUT) closeSync(this.#fd);
  }
}
