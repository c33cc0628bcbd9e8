import type { LRUCache } from "lru-cache";
import type { HeldContent } from "./content.ts";

const MAX_ENTRIES = 8192;
const MAX_BYTES = 32 * 1024 * 1024;
const IDLE_TIME = 30_000;
const SWEEP_INTERVAL = 1000;

/** Small files and compressed copies. It holds no descriptor, so it can neither run out of them nor pin a file. */
export class ContentCache {
  readonly #loadLibrary: () => { LRUCache: typeof LRUCache };
  #entries?: LRUCache<string, HeldContent>;
  #sweeper?: NodeJS.Timeout;

  /** The library is loaded when the first entry is set. */
  constructor(loadLibrary: () => { LRUCache: typeof LRUCache }) {
    this.#loadLibrary = loadLibrary;
  }

  get size(): number {
    return this.#entries?.size ?? 0;
  }

  get(key: string): HeldContent | undefined {
    return this.#entries?.get(key);
  }

  set(key: string, content: HeldContent): void {
    this.#entries ??= new (this.#loadLibrary().LRUCache)({
      max: MAX_ENTRIES,
      maxSize: MAX_BYTES,
      ttl: IDLE_TIME,
      // The library's cached clock and its automatic purging would both set timers on hits.
      ttlResolution: 0,
      updateAgeOnGet: true,
    });
    this.#entries.set(key, content, { size: key.length + content.size });
    this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP_INTERVAL).unref();
  }

  delete(key: string): void {
    this.#entries?.delete(key);
  }

  #sweep(): void {
    this.#entries?.purgeStale();
    if (this.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}
