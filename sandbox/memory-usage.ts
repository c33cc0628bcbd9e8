import { openSync, readSync } from "node:fs";
import { getHeapStatistics } from "node:v8";

/** process.memoryUsage() throws where there is no /proc, and monitoring libraries call it. Call before chroot. */
export function keepMemoryUsage(): void {
  const status = openSync("/proc/self/status", "r");
  const rss = (): number => {
    const bytes = Buffer.alloc(4096);
    const text = bytes.toString("latin1", 0, readSync(status, bytes, 0, bytes.length, 0));
    return 1024 * Number(/^VmRSS:\s*(\d+)/m.exec(text)?.[1]);
  };
  const usage = (): NodeJS.MemoryUsage => {
    const { total_heap_size: heapTotal, used_heap_size: heapUsed, external_memory: external } = getHeapStatistics();
    // V8 does not tell array buffers apart from other external memory.
    return { rss: rss(), heapTotal, heapUsed, external, arrayBuffers: external };
  };
  process.memoryUsage = Object.assign(usage, { rss });
}
