import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { codeOf } from "./errors.ts";
import { mebibytes } from "./sizes.ts";
import { sleepSync } from "./timing.ts";

const CHUNK = 64 * 1024;
/** How long a FIFO or a device has to deliver all of its content. */
const TIMEOUT = 2000;

/** As readFileSync, but it throws rather than take more than `limit` bytes or wait for long. */
export function readLimited(file: string | number, limit: number): Buffer {
  if (typeof file === "number") return readAll(file, limit);
  const fd = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  try {
    return readAll(fd, limit);
  } finally {
    closeSync(fd);
  }
}

function readAll(fd: number, limit: number): Buffer {
  const stats = fstatSync(fd);
  const deadline = stats.isFile() ? Number.POSITIVE_INFINITY : performance.now() + TIMEOUT;
  const scratch = Buffer.allocUnsafe(CHUNK);
  const chunks: Buffer[] = [];
  for (let size = 0; Math.max(size, stats.size) <= limit; ) {
    if (performance.now() > deadline)
      throw new Error(`it is not a regular file, and did not end within ${TIMEOUT / 1000} s`);
    const count = readIfReady(fd, scratch);
    // A FIFO reads as empty until its writer has come.
    if (count === 0 && (size > 0 || !stats.isFIFO())) return Buffer.concat(chunks);
    if (count) chunks.push(Buffer.from(scratch.subarray(0, count)));
    else sleepSync(1);
    size += count ?? 0;
  }
  throw new Error(`it is larger than ${mebibytes(limit)}`);
}

function readIfReady(fd: number, into: Buffer): number | undefined {
  try {
    return readSync(fd, into);
  } catch (error) {
    if (codeOf(error) === "EAGAIN") return undefined;
    throw error;
  }
}
