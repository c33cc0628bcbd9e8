import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { HeadTracker } from "../../processes/worker/http2/frames.ts";
import { END_HEADERS, FRAME, frame } from "../support/http2-frames.ts";

const CONTINUATION = 9;

test("a head is open from its first frame's header to its last frame's last byte, however the bytes are split", () => {
  const payload = fc.uint8Array({ maxLength: 20 });
  const part = fc.record({ isHead: fc.boolean(), payloads: fc.array(payload, { minLength: 1, maxLength: 3 }) });
  const property = fc.property(fc.array(part), fc.infiniteStream(fc.integer({ min: 1, max: 40 })), (parts, sizes) => {
    let bytes = Buffer.alloc(24, FRAME.headers);
    const heads = [];
    for (const { isHead, payloads } of parts) {
      const from = bytes.length + 9;
      const frames = payloads.map((each, index) => {
        const type = !isHead ? FRAME.data : index === 0 ? FRAME.headers : CONTINUATION;
        return frame(type, index === payloads.length - 1 ? END_HEADERS : 0, 1, each);
      });
      bytes = Buffer.concat([bytes, ...frames]);
      if (isHead) heads.push({ from, to: bytes.length });
    }
    const tracker = new HeadTracker();
    for (let at = 0; at < bytes.length; ) {
      const chunk = bytes.subarray(at, at + sizes.next().value);
      tracker.read(chunk);
      at += chunk.length;
      const begun = heads.filter(({ from }) => from <= at);
      assert.deepEqual([tracker.count, tracker.isInHead], [begun.length, begun.some(({ to }) => at < to)]);
    }
  });
  fc.assert(property, { seed: 9113 });
});
