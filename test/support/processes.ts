// The kernel's view of processes.
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { statusOf } from "../../cli/audit/proc.ts";

export { childrenOf, memoryHolds, statusOf, threadsOf } from "../../cli/audit/proc.ts";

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
