import { openSync, readSync } from "node:fs";
import { replaceMemoryUsage } from "../base/memory-usage.compat.ts";

/** A jail has no /proc. Call before chroot. */
export function keepMemoryUsage(): void {
  const status = openSync("/proc/self/status", "r");
  replaceMemoryUsage(() => {
    const bytes = Buffer.alloc(4096);
    const text = bytes.toString("latin1", 0, readSync(status, bytes, 0, bytes.length, 0));
    return 1024 * Number(/^VmRSS:\s*(\d+)/m.exec(text)?.[1]);
  });
}
