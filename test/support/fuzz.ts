import fc from "fast-check";

/** Checks a property on `runs` seeded cases. FUZZ_SCALE multiplies their number, and FUZZ_SEED picks others. */
export function fuzz(runs, property) {
  const { FUZZ_SCALE = 1, FUZZ_SEED = 2026 } = process.env;
  return fc.assert(property, { seed: Number(FUZZ_SEED), numRuns: runs * Number(FUZZ_SCALE) });
}

/** Up to `most` changes for `mutate`, each of which replaces a few bytes with one of `pieces` or with noise. */
export function edits(pieces = [], most = 4) {
  const known = pieces.map((piece) => fc.constant(Buffer.from(piece)));
  const inserted = fc.oneof(fc.uint8Array({ maxLength: 3 }), ...known);
  return fc.array(fc.record({ at: fc.nat(), removed: fc.nat(4), inserted }), { maxLength: most });
}

export function mutate(original, changes) {
  return changes.reduce((bytes, { at, removed, inserted }) => {
    const start = at % (bytes.length + 1);
    return Buffer.concat([bytes.subarray(0, start), inserted, bytes.subarray(start + removed)]);
  }, original);
}

/** The sizes for `cut`. */
export const cuts = fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 });

/** Yields the bytes in pieces of the sizes in turn. */
export function* cut(bytes, sizes) {
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    const piece = bytes.subarray(at, at + sizes[turn % sizes.length]);
    at += piece.length;
    yield piece;
  }
}
