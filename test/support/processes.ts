// The kernel's view of processes.
import { closeSync, openSync, readdirSync, readFileSync, readlinkSync, readSync } from "node:fs";

export function statusOf(pid, thread = pid) {
  const lines = readFileSync(`/proc/${pid}/task/${thread}/status`, "utf8").split("\n");
  return Object.fromEntries(lines.map((line) => line.split(/:\s*/)));
}

export function threadsOf(pid) {
  return readdirSync(`/proc/${pid}/task`).map((thread) => statusOf(pid, thread));
}

export function isAlive(pid) {
  try {
    return !statusOf(pid).State.startsWith("Z");
  } catch {
    return false;
  }
}

export function titleOf(pid) {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, "utf8").split("\0")[0];
  } catch {
    return "";
  }
}

export function childrenOf(parent) {
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .map(Number)
    .filter((pid) => {
      try {
        return Number(statusOf(pid).PPid) === parent && isAlive(pid);
      } catch {
        return false;
      }
    });
}

/** What each open descriptor refers to. */
export function descriptorsOf(pid) {
  return readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return [];
    }
  });
}

/** In bytes: "VmRSS" now, or "VmHWM" at its peak. */
export function memoryOf(pid, field = "VmRSS") {
  return Number.parseInt(statusOf(pid)[field], 10) * 1024;
}

/** Searches all of a process's writable memory. Needs root. */
export function memoryHolds(pid, needles) {
  const regions = readFileSync(`/proc/${pid}/maps`, "utf8").matchAll(/^(\w+)-(\w+) rw/gm);
  const overlap = Math.max(...needles.map((needle) => needle.length));
  const window = Buffer.alloc(8 * 1024 * 1024);
  const fd = openSync(`/proc/${pid}/mem`, "r");
  try {
    for (const [, start, end] of regions) {
      const limit = BigInt(`0x${end}`);
      for (let at = BigInt(`0x${start}`); at < limit; at += BigInt(window.length - overlap)) {
        const read = readMemory(fd, window.subarray(0, Math.min(window.length, Number(limit - at))), at);
        if (needles.some((needle) => read.includes(needle))) return true;
      }
    }
    return false;
  } finally {
    closeSync(fd);
  }
}

function readMemory(fd, into, position) {
  try {
    return into.subarray(0, readSync(fd, into, 0, into.length, position));
  } catch (error) {
    // The region was unmapped after it was listed.
    if (error.code === "EIO") return into.subarray(0, 0);
    throw error;
  }
}
