// What passes between a worker's main thread and the threads of its pool.
import type { MessagePort } from "node:worker_threads";
import type { WorkerInfo } from "../../../../api/worker.ts";
import type { LogLevel } from "../../../../base/log.ts";
import type { BorrowedFile } from "../application/virtual-files.compat.ts";
import type { PackedError } from "./errors.ts";
import type { ThreadLogEnd } from "./thread-log.ts";

/** A thread's workerData. */
export interface ThreadSetup {
  worker: WorkerInfo;
  logLevel: LogLevel;
  log: ThreadLogEnd;
  /** Where runner.js is. */
  runner: { path: string; isBorrowed: boolean };
  /** Carries ResolverFiles, whenever the worker begins to look host names up in new ones. */
  resolverFiles: MessagePort;
  /** Unset if the worker borrows no files. */
  borrowing?: {
    /** virtual-files.compat.js, as a data: URL. */
    fileSystem: string;
    /** Carries a FileRequest one way, and a FileAnswer back. */
    port: MessagePort;
    /** Set to 1 once the answer is on the port. */
    isAnswered: Int32Array;
  };
}

export type FileRequest = [path: string, withContent?: boolean];
export type FileAnswer = BorrowedFile | { failure: string };

/** To a thread. */
export interface Job {
  module: string;
  name: string;
  input: Uint8Array;
  /** The thread's end of the task's channel. */
  port: MessagePort;
}

export type Outcome = { value: Uint8Array } | { error: PackedError };

/** From a thread. With `willExit`, the thread ends after this outcome and takes no other job. */
export type Report = { outcome: Outcome; willExit: boolean };

/** A task's own code can post to parentPort too, so a report travels under a name that nothing else uses. */
export interface Envelope {
  redoubtReport: Report;
}
