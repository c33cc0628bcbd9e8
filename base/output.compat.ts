// Standard output and error that hold nothing back. Relies on the `_handle` of Node's streams.
import { writeSync } from "node:fs";
import type { Writable } from "node:stream";
import { codeOf } from "./errors.ts";
import { sleepSync } from "./timing.ts";

type OutputStream = Writable & { _handle?: { setBlocking?(isBlocking: boolean): void } };

/**
 * Makes this thread's process.stdout and process.stderr wait for the reader. Node would queue without bound what a
 * socket does not take at once, and lose the queue when the process ends.
 */
export function writeOutputSynchronously(): void {
  for (const [name, fd] of [
    ["stdout", 1],
    ["stderr", 2],
  ] as const) {
    const original = Object.getOwnPropertyDescriptor(process, name);
    let stream: Writable | undefined;
    // Node makes each stream on first use, and a process that prints nothing should not pay for it.
    const get = (): Writable => {
      stream ??= madeSynchronous(original?.get?.call(process) ?? original?.value, fd);
      return stream;
    };
    Object.defineProperty(process, name, { configurable: true, enumerable: true, get });
  }
}

function madeSynchronous(stream: OutputStream, fd: number): Writable {
  // Node has just made the descriptor non-blocking, which would fail the application's own fs.writeSync(1).
  stream._handle?.setBlocking?.(true);
  stream._writev = undefined;
  stream._write = (chunk: Buffer | string, encoding, done): void => {
    try {
      writeAll(fd, typeof chunk === "string" ? Buffer.from(chunk, encoding) : chunk);
    } catch (error) {
      done(error as Error);
      return;
    }
    done();
  };
  return stream;
}

function writeAll(fd: number, bytes: Buffer): void {
  for (let written = 0; written < bytes.length; ) {
    try {
      written += writeSync(fd, bytes, written);
    } catch (error) {
      // A program that inherited the descriptor can make it non-blocking again.
      if (codeOf(error) !== "EAGAIN") throw error;
      sleepSync(1);
    }
  }
}
