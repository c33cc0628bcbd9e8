import type { LRUCache } from "lru-cache";
import { lazy } from "../../../../base/lazy.ts";
import { libraries } from "../../runtime/application/libraries.ts";

interface Negotiator {
  encodings(available: string[], options: { preferred: string[] }): string[];
}

interface Libraries {
  LRUCache: typeof LRUCache;
  Negotiator: new (request: { headers: Record<string, string> }) => Negotiator;
  mime: typeof import("mime-types");
  ranges: typeof import("range-parser");
}

/** Loaded together, because by the time that one is first needed there may be no descriptor to read it with. */
export const fileLibraries: () => Libraries = lazy(() => ({
  LRUCache: libraries.load<typeof import("lru-cache")>("lru-cache").LRUCache,
  Negotiator: libraries.load("negotiator"),
  mime: libraries.load("mime-types"),
  ranges: libraries.load("range-parser"),
}));
