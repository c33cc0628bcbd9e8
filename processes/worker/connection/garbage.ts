// V8 lets some 64 MiB of dead buffers gather before it collects them, so a transfer would cost that much memory
// however little of it is held. Collecting the young generation early is cheap, since almost nothing in it lives.

const BYTES_BETWEEN_COLLECTIONS = 4 * 1024 * 1024;

type Collect = (options: { type: "minor" }) => void;

let collect: Collect | undefined;
let uncollected = 0;

/** Counts bytes that have passed through short-lived buffers. */
export function noteGarbage(bytes: number): void {
  uncollected += bytes;
  if (uncollected < BYTES_BETWEEN_COLLECTIONS) return;
  uncollected = 0;
  collect ??= findCollector();
  collect({ type: "minor" });
}

/** The flag shows only in contexts that are made while it is set, so the application gets no `gc`. */
function findCollector(): Collect {
  const { setFlagsFromString } = process.getBuiltinModule("node:v8");
  setFlagsFromString("--expose-gc");
  const found = process.getBuiltinModule("node:vm").runInNewContext("gc");
  setFlagsFromString("--no-expose-gc");
  return found;
}
