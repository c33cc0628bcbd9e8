/** Replaces process.memoryUsage, which throws where it cannot read /proc. Monitoring libraries call it. */
export function replaceMemoryUsage(rss: () => number): void {
  const usage = (): NodeJS.MemoryUsage => {
    const { getHeapStatistics } = process.getBuiltinModule("node:v8");
    const { total_heap_size: heapTotal, used_heap_size: heapUsed, external_memory: external } = getHeapStatistics();
    // V8 does not tell array buffers apart from other external memory.
    return { rss: rss(), heapTotal, heapUsed, external, arrayBuffers: external };
  };
  process.memoryUsage = Object.assign(usage, { rss });
}
