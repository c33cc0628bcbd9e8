import assert from "node:assert/strict";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import fc from "fast-check";
import { Sender } from "ws";
import { FrameRelay } from "../../processes/worker/endpoints/proxy/frame-relay.ts";

const FAREWELL = Buffer.from([0x88, 0x02, 0x03, 0xe9]);

function frame(length, mask, opcode = 2) {
  return Buffer.concat(Sender.frame(Buffer.alloc(length, 0x88), { fin: true, opcode, mask, readOnly: true }));
}

const frames = fc.array(
  fc.tuple(fc.constantFrom(0, 1, 125, 126, 300, 65_535, 65_536), fc.boolean()).map((args) => frame(...args)),
  { minLength: 1, maxLength: 5 },
);

test("however frames are split, the farewell comes at the first end of a frame that it can", async () => {
  const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 70_000 })));
  const property = fc.asyncProperty(frames, sizes, fc.constantFrom(0, 200, 1e6), async (sent, pieces, holdLimit) => {
    const bytes = Buffer.concat(sent);
    const relay = new FrameRelay(FAREWELL, holdLimit);
    const output = buffer(relay);
    let offset = 0;
    for (const size of pieces) {
      const piece = bytes.subarray(offset, offset + size);
      offset += piece.length;
      await new Promise((resolve) => relay.write(piece, resolve));
    }
    relay.leave();
    relay.end(bytes.subarray(offset));

    const ends = sent.map((_, index) => Buffer.concat(sent.slice(0, index + 1)).length);
    const before = ends.findLast((end) => end <= offset) ?? 0;
    const expected = offset - before > holdLimit ? ends.find((end) => end > offset) : before;
    assert.ok((await output).equals(Buffer.concat([bytes.subarray(0, expected), FAREWELL])));
  });
  await fc.assert(property, { seed: 6455, numRuns: 300 });
});

test("no farewell follows a close frame", async () => {
  const relay = new FrameRelay(FAREWELL, 0);
  const close = frame(2, false, 8);
  relay.write(close);
  relay.leave();
  assert.deepEqual(await buffer(relay), close);
});
