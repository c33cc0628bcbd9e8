// A thread's first code. It is handed over as text, because the installation may be out of reach until this has
// mounted the borrowed files. So it must import nothing but Node's modules and types.
import { statSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { receiveMessageOnPort, workerData } from "node:worker_threads";
import type { FileAnswer, FileRequest, ThreadSetup } from "./protocol.ts";

/** The main thread does the borrowing: a thread that is stopped halfway must not leave an answer on the socket. */
async function mount({ fileSystem, port, isAnswered }: NonNullable<ThreadSetup["borrowing"]>): Promise<string> {
  const files: typeof import("../application/virtual-files.compat.ts") = await import(fileSystem);
  const statsPrototype = Object.getPrototypeOf(statSync("/"));
  return files.mountBorrowedFiles((...request: FileRequest) => {
    Atomics.store(isAnswered, 0, 0);
    port.postMessage(request);
    // A late notify for the previous answer can wake this wait, so it loops.
    while (Atomics.wait(isAnswered, 0, 0) !== "not-equal");
    const answer: FileAnswer = receiveMessageOnPort(port)?.message;
    if ("failure" in answer) throw files.systemError(answer.failure, request[0]);
    Object.setPrototypeOf(answer.stats, statsPrototype);
    return answer;
  });
}

const { borrowing, runner }: ThreadSetup = workerData;
const mountPoint = borrowing && (await mount(borrowing));
await import(pathToFileURL(runner.isBorrowed ? mountPoint + runner.path : runner.path).href);
