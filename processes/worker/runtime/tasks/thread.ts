// Starts a thread, wherever the installation and the application lie.
import { readFileSync } from "node:fs";
import { MessageChannel, type MessagePort, Worker } from "node:worker_threads";
import { worker } from "../../../../api/worker.ts";
import { codeOf } from "../../../../base/errors.ts";
import type { Assignment } from "../../../../ipc/messages.ts";
import { built } from "../../../../native/installation.ts";
import { hostNames } from "../../../../sandbox/host-names.ts";
import { withoutMountPoint } from "../../core/log-error.ts";
import { borrowedFiles } from "../application/borrowed-files.ts";
import type { FileAnswer, FileRequest, ThreadSetup } from "./protocol.ts";
import type { ThreadLogEnd } from "./thread-log.ts";

export function startThread({ settings, codeDirectories }: Assignment, log: ThreadLogEnd): Worker {
  const pathOf = (file: string): string =>
    borrowedFiles.loadablePath(built("processes/worker/runtime", file), codeDirectories.libraries);
  const textOf = (file: string): string => {
    const source = `${readFileSync(pathOf(file), "utf8")}\n//# sourceURL=${file}`;
    return `data:text/javascript,${encodeURIComponent(source)}`;
  };
  const runner = pathOf("tasks/runner.js");
  const entry = new URL(textOf("tasks/thread-entry.js"));
  const borrowing = borrowedFiles.isMounted
    ? { fileSystem: textOf("application/virtual-files.compat.js"), ...lendToThread() }
    : undefined;
  const { port1: announcer, port2: resolverFiles } = new MessageChannel();
  const stopAnnouncing = hostNames.follow((files) => announcer.postMessage(files));
  const workerData: ThreadSetup = {
    worker,
    logLevel: settings.logLevel,
    log,
    runner: { path: withoutMountPoint(runner), isBorrowed: borrowedFiles.has(runner) },
    resolverFiles,
    borrowing,
  };
  const transferList = [log.port, resolverFiles, ...(borrowing ? [borrowing.port] : [])];
  return new Worker(entry, { name: "task", workerData, transferList }).once("exit", stopAnnouncing);
}

/** Both ends of the port close when the thread ends. */
function lendToThread(): { port: MessagePort; isAnswered: Int32Array } {
  const { port1: ours, port2: port } = new MessageChannel();
  const isAnswered = new Int32Array(new SharedArrayBuffer(4));
  ours.on("message", (request: FileRequest) => {
    ours.postMessage(answerTo(request));
    Atomics.store(isAnswered, 0, 1);
    Atomics.notify(isAnswered, 0);
  });
  return { port, isAnswered };
}

function answerTo(request: FileRequest): FileAnswer {
  try {
    return borrowedFiles.read(...request);
  } catch (error) {
    return { failure: codeOf(error) ?? "EIO" };
  }
}
