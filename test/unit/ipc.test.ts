import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { closeSync, fstatSync, ftruncateSync } from "node:fs";
import { test } from "node:test";
import fc from "fast-check";
import { encodeFrame, FrameReader, Violation } from "../../ipc/frames.ts";
import { createRing, RingReader, RingWriter } from "../../ipc/ring.ts";
import { closeAll, FrameSocket } from "../../ipc/socket.ts";
import { native } from "../../native/index.ts";

const seed = 2026;

test("frames come out as they went in, however the bytes are cut", () => {
  const property = fc.property(fc.array(fc.json()), fc.integer({ min: 1, max: 50 }), (texts, step) => {
    const bytes = Buffer.concat(texts.map((text) => encodeFrame(JSON.parse(text))));
    const reader = new FrameReader(1e6);
    const frames = [];
    for (let at = 0; at < bytes.length; at += step) frames.push(...reader.read(bytes.subarray(at, at + step)));
    assert.equal(JSON.stringify(frames), JSON.stringify(texts.map((text) => JSON.parse(text))));
  });
  fc.assert(property, { seed });
});

test("a frame over the limit is refused from its length alone, and one that is not JSON too", () => {
  assert.throws(() => new FrameReader(10).read(encodeFrame("a".repeat(9)).subarray(0, 4)), Violation);
  assert.throws(() => new FrameReader(10).read(Buffer.from("\x01\0\0\0{")), Violation);
});

test("a ring delivers in order all that it does not count as dropped", () => {
  const steps = fc.array(fc.oneof(fc.constant(undefined), fc.string({ maxLength: 90, size: "max" })), {
    maxLength: 200,
    size: "max",
  });
  const property = fc.property(steps, (lines) => {
    const memory = new SharedArrayBuffer(64 + 256);
    const [writer, reader] = [new RingWriter(memory), new RingReader(memory)];
    const [kept, delivered] = [[], []];
    for (const line of [...lines, undefined]) {
      if (line === undefined) reader.drain(2, (log, text) => delivered.push([log, text]));
      else writer.write(line.length % 2, line);
      if (line !== undefined && reader.takeDropped() === 0) kept.push([line.length % 2, line]);
    }
    assert.deepEqual(delivered, kept);
  });
  fc.assert(property, { seed });
});

test("a line with a draft is delivered once or counted, however full the ring, and the drafts are bounded", () => {
  const step = fc.tuple(fc.constantFrom("draft", "draft", "finish", "drain"), fc.nat(60));
  const property = fc.property(fc.array(step, { maxLength: 200, size: "max" }), (steps) => {
    const memory = new SharedArrayBuffer(64 + 256);
    const [writer, reader] = [new RingWriter(memory), new RingReader(memory)];
    const [open, expected, delivered] = [[], [], []];
    const deliver = (_log, line) => delivered.push(Number.parseInt(line, 10));
    for (const [number, [action, size]] of steps.entries()) {
      if (action === "drain") reader.drain(1, deliver);
      else if (action === "draft") open.push({ number, draft: writer.draft(0, `${number}`.padEnd(size)) });
      else if (open.length > 0) {
        const [finished] = open.splice(size % open.length, 1);
        writer.write(0, `${finished.number}`.padEnd(size), finished.draft);
        if (reader.takeDropped() === 0) expected.push(finished.number);
      }
    }
    reader.drain(1, deliver);
    reader.drainDrafts(deliver);
    expected.push(...open.filter(({ draft }) => draft).map(({ number }) => number));
    assert.deepEqual(delivered.sort(), expected.sort());
  });
  fc.assert(property, { seed });

  const memory = new SharedArrayBuffer(64 + 256);
  const [liar, reader] = [new RingWriter(memory), new RingReader(memory)];
  assert.throws(() => {
    for (let count = 0; count < 20; count++) {
      liar.draftBytes = 0;
      liar.draft(0, "kept for ever");
      reader.drain(1, assert.fail);
    }
  }, /more drafts than a log ring holds/);
});

test("whatever a ring holds, its reader ends, with printable lines or a violation", () => {
  const word = fc.oneof(fc.integer(), fc.integer({ min: -2, max: 64 }), fc.constant(0x61616161));
  const property = fc.property(
    fc.integer({ min: -8, max: 300 }),
    fc.array(word, { minLength: 64, maxLength: 64 }),
    (written, words) => {
      const memory = new SharedArrayBuffer(64 + 256);
      new Int32Array(memory).set([written]);
      new Int32Array(memory, 64).set(words);
      try {
        new RingReader(memory).drain(2, (log, line) => assert.match(`${log} ${line}`, /^[01] [ -~]*$/));
      } catch (error) {
        assert.ok(error instanceof Violation, error);
      }
    },
  );
  fc.assert(property, { seed, numRuns: 2000 });
});

test("a ring's memory is shared and cannot be resized", () => {
  const fd = createRing(4096);
  new RingWriter(native.mapSharedMemory(fd)).handler = 7;
  assert.equal(new RingReader(native.mapSharedMemory(fd)).handler, 7);
  for (const size of [0, 1e6]) assert.throws(() => ftruncateSync(fd, size), { code: "EPERM" });
  closeSync(fd);
});

test("a socket whose descriptors find no room ends and says so, and keeps none of them", () => {
  const script = `
    import { closeSync } from "node:fs";
    import { encodeFrame } from "${import.meta.resolve("../../ipc/frames.ts")}";
    import { FrameSocket } from "${import.meta.resolve("../../ipc/socket.ts")}";
    import { native } from "${import.meta.resolve("../../native/index.ts")}";
    function fill() {
      const taken = [];
      try { for (;;) taken.push(native.duplicate(0)); } catch { return taken; }
    }
    const [near, far] = native.socketPair();
    const report = (outcome) => process.stdout.write(JSON.stringify({ outcome, room: fill().length }), () => process.exit());
    process.stdout.write("");
    const socket = new FrameSocket(near, 100, { onFrame: report, onEnd: report });
    native.send(far, encodeFrame("delivered"), [0, 0]);
    closeSync(fill()[0]);
    socket.readRemaining();`;
  const node = [process.execPath, "--input-type=module", "--eval", script];
  const { outcome, room } = JSON.parse(execFileSync("prlimit", ["--nofile=64", ...node], { timeout: 60_000 }));
  assert.match(outcome, /^descriptors were lost: .* too many open files/);
  // The place that was free, and the socket's own.
  assert.equal(room, 2);
});

test("frames that are gathered keep their order and their own descriptors, however many a tick has", async (t) => {
  const [near, far] = native.socketPair();
  const sizes = Array.from({ length: 100 }, (_, index) => index + 1);
  const received = [];
  const ended = Promise.withResolvers();
  const sender = new FrameSocket(near, 100, { gathers: true, onFrame() {}, onEnd() {} });
  const receiver = new FrameSocket(far, 100, {
    onFrame(count) {
      const descriptors = receiver.claimDescriptors(count);
      received.push(descriptors.map((fd) => fstatSync(fd).size));
      closeAll(descriptors);
      if (received.length === sizes.length) ended.resolve();
    },
    onEnd: ended.reject,
  });
  t.after(() => [sender.close(), receiver.close()]);
  const sent = sizes.map((size) => Array.from({ length: size % 4 }, () => createRing(size * 64)));
  const expected = sent.map((descriptors) => descriptors.map((fd) => fstatSync(fd).size));
  for (const descriptors of sent) sender.send(descriptors.length, descriptors);
  await ended.promise;
  assert.deepEqual(received, expected);
});
