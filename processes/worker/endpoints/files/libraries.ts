import type { LRUCache } from "lru-cache";
import { library } from "../../runtime/application/libraries.ts";

interface Negotiator {
  encodings(available: string[], options: { preferred: string[] }): string[];
}

interface Libraries {
  LRUCache: typeof LRUCache;
  Negotiator: new (request: { headers: Record<string, string> }) => Negotiator;
  mime: typeof import("mime-types");
  ranges: typeof import("range-parser");
}

let loaded: Libraries | undefined;

/** Loaded together, because by the time that one is first needed there may be no descriptor to read it with. */
export function fileLibraries(): Libraries {
  loaded ??= {
    LRUCache: library<typeof import("lru-cache")>("lru-cache").LRUCache,
    Negotiator: library("negotiator"),
    mime: library("mime-types"),
    ranges: library("range-parser"),
  };
  return loaded;
}
