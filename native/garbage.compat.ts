// Collects garbage sooner than V8 would by itself. Relies on a V8 flag, and on the options of the `gc` that it exposes.
import { lazy } from "../base/lazy.ts";
import { native } from "./index.ts";

const BYTES_BETWEEN_COLLECTIONS = 4 * 1024 * 1024;
const SETTLING_TIME = 5000;

type Collect = (options: { type: "minor" | "major"; flavor?: "last-resort" }) => void;

const collector = lazy(findCollector);
/** A plain variable, since every chunk of a transfer adds to it. */
let uncollected = 0;

/**
 * Counts bytes that have passed through short-lived buffers. V8 lets some 64 MiB of dead ones gather, so a transfer
 * would cost that much however little of it is held. Collecting the young generation early is cheap.
 */
export function noteGarbage(bytes: number): void {
  uncollected += bytes;
  if (uncollected < BYTES_BETWEEN_COLLECTIONS) return;
  uncollected = 0;
  collector()({ type: "minor" });
}

/** Starting up leaves megabytes behind that an idle process would keep for good. A busy one is left alone. */
export function giveMemoryBackSoon(): void {
  setTimeout(() => {
    if (performance.eventLoopUtilization().utilization > 0.25) return;
    collector()({ type: "major", flavor: "last-resort" });
    native.trimHeap();
  }, SETTLING_TIME).unref();
}

/** The flag shows only in contexts that are made while it is set, so the application gets no `gc`. */
function findCollector(): Collect {
  const { setFlagsFromString } = process.getBuiltinModule("node:v8");
  setFlagsFromString("--expose-gc");
  const found = process.getBuiltinModule("node:vm").runInNewContext("gc");
  setFlagsFromString("--no-expose-gc");
  return found;
}
