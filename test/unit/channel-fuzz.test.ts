import assert from "node:assert/strict";
import { closeSync, readdirSync } from "node:fs";
import { test } from "node:test";
import { setImmediate as turn } from "node:timers/promises";
import fc from "fast-check";
import * as v from "valibot";
import { Channel } from "../../ipc/channel.ts";
import { encodeFrame, FrameReader, Violation } from "../../ipc/frames.ts";
import { messages } from "../../ipc/messages.ts";
import { native } from "../../native/index.ts";
import { cut, cuts, edits, fuzz, mutate } from "../support/fuzz.ts";

const LIMIT = 400;
const HONEST = [
  { type: "log", body: { level: "info", message: "hello", fields: {} } },
  { type: "filterLoaded" },
  { type: "shutDown", body: { status: 3 } },
  { type: "post", id: 1, body: { mailbox: "m", data: "" } },
  { answers: 1, body: ["handler"] },
];
const ALLOWED = HONEST.flatMap(({ type }) => type ?? []);

const honest = fc.constantFrom(...HONEST);
const anyField = fc.oneof(
  fc.jsonValue({ maxDepth: 2 }),
  fc.constantFrom(...Object.keys(messages), "__proto__", "constructor", "toString", undefined, -1, 1, 2 ** 53),
  honest.map(({ body }) => body),
);
const altered = fc
  .tuple(honest, fc.constantFrom("type", "id", "body", "answers", "failure"), anyField)
  .map(([frame, field, value]) => ({ ...frame, [field]: value }));
const frames = fc.array(
  fc.oneof(
    { arbitrary: honest, weight: 3 },
    altered,
    anyField.filter((each) => each !== undefined),
  ),
);
const stream = fc
  .tuple(frames, edits(['"', "{", "\0", "\xff"], 1))
  .map(([values, changes]) => mutate(Buffer.concat(values.map(encodeFrame)), changes));

test("damaged frames give the same frames or a violation, however they are cut", () => {
  function outcomeOf(pieces) {
    const reader = new FrameReader(LIMIT);
    try {
      return [...pieces].flatMap((piece) => reader.read(piece));
    } catch (error) {
      if (!(error instanceof Violation)) throw error;
      return error.message;
    }
  }
  fuzz(
    200,
    fc.property(stream, cuts, (bytes, sizes) => assert.deepEqual(outcomeOf(cut(bytes, sizes)), outcomeOf([bytes]))),
  );
});

/** Resolves with the calls that the bytes led to, once the channel has ended. */
async function deliver(bytes, descriptorCount) {
  const [ours, theirs] = native.socketPair();
  const calls = [];
  const ended = Promise.withResolvers();
  const handler =
    (type) =>
    (body, ...descriptors) => {
      calls.push({ type, body, descriptors });
      for (const fd of descriptors) closeSync(fd);
    };
  const dispatcher = Object.fromEntries(ALLOWED.map((type) => [type, handler(type)]));
  const channel = new Channel(ours, { frameLimit: LIMIT, dispatcher, onEnd: ended.resolve });
  const answer = channel.ask("start", {}).catch(() => []);
  native.send(theirs, bytes, Array(descriptorCount).fill(0));
  closeSync(theirs);
  await ended.promise;
  await turn();
  return { calls, answer: await answer };
}

test("whatever a peer sends, only listed messages of the right shape arrive, and no descriptor is left open", async () => {
  const { calls } = await deliver(Buffer.concat(HONEST.map(encodeFrame)), 1);
  assert.deepEqual(
    calls.map(({ type }) => type),
    ALLOWED,
  );
  const open = readdirSync("/proc/self/fd").length;
  await fuzz(
    300,
    fc.asyncProperty(stream, fc.nat(8), async (bytes, descriptorCount) => {
      const { calls, answer } = await deliver(bytes, descriptorCount);
      for (const { type, body, descriptors } of calls) {
        assert.ok(v.is(messages[type].body, body));
        assert.equal(descriptors.length, messages[type].descriptors ?? 0);
      }
      assert.ok(v.is(messages.start.answer, answer));
      assert.equal(readdirSync("/proc/self/fd").length, open);
    }),
  );
});
