// The kernel's view of processes.
import { closeSync, openSync, readdirSync, readFileSync, readSync } from "node:fs";
import { codeOf } from "../../base/errors.ts";

const WINDOW = 8 * 1024 * 1024;

export type ThreadStatus = Record<string, string | undefined>;

export function statusOf(pid: number, thread: number = pid): ThreadStatus {
  const lines = readFileSync(`/proc/${pid}/task/${thread}/status`, "utf8").split("\n");
  return Object.fromEntries(lines.map((line) => line.split(/:\s*/)));
}

/** Reads each process or thread in a /proc directory, and skips those that end meanwhile. */
function surviving<T>(directory: string, read: (id: number) => T): T[] {
  return readdirSync(directory).flatMap((name) => {
    try {
      return /^\d+$/.test(name) ? [read(Number(name))] : [];
    } catch (error) {
      if (codeOf(error) === "ENOENT" || codeOf(error) === "ESRCH") return [];
      throw error;
    }
  });
}

export function threadsOf(pid: number): ThreadStatus[] {
  const threads = surviving(`/proc/${pid}/task`, (thread) => statusOf(pid, thread));
  if (threads.length === 0) throw new Error("it has ended");
  return threads;
}

export function childrenOf(parent: number): number[] {
  return surviving("/proc", (pid) => statusOf(pid))
    .filter(({ PPid, State }) => Number(PPid) === parent && !State?.startsWith("Z"))
    .map(({ Pid }) => Number(Pid));
}

export function descendantsOf(pid: number): number[] {
  return childrenOf(pid).flatMap((child) => [child, ...descendantsOf(child)]);
}

/** Whether any of the needles is in the process's memory: all that is writable, and all that maps no file. */
export function memoryHolds(pid: number, needles: readonly Buffer[]): boolean {
  const regions = readFileSync(`/proc/${pid}/maps`, "utf8").matchAll(/^(\w+)-(\w+) (?:rw|r-.. \w+ \S+ 0 +$)/gm);
  const overlap = Math.max(...needles.map((needle) => needle.length));
  const window = Buffer.alloc(WINDOW);
  const fd = openSync(`/proc/${pid}/mem`, "r");
  try {
    let searched = 0;
    for (const [, start, end] of regions) {
      const limit = BigInt(`0x${end}`);
      for (let at = BigInt(`0x${start}`); at < limit; at += BigInt(WINDOW - overlap)) {
        const bytes = readMemory(fd, window.subarray(0, Math.min(WINDOW, Number(limit - at))), at);
        if (needles.some((needle) => bytes.includes(needle))) return true;
        searched += bytes.length;
      }
    }
    if (searched === 0) throw new Error("none of its memory could be read");
    return false;
  } finally {
    closeSync(fd);
  }
}

function readMemory(fd: number, into: Buffer, position: bigint): Buffer {
  try {
    return into.subarray(0, readSync(fd, into, 0, into.length, position));
  } catch (error) {
    // The region was unmapped after it was listed.
    if (codeOf(error) === "EIO") return into.subarray(0, 0);
    throw error;
  }
}
