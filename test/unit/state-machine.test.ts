import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { stateMachine } from "../../api/state-machine.ts";

const run = (states, signal = new AbortController().signal) => stateMachine(() => [], states)({ signal });
const turns = async (count) => {
  for (let turn = 0; turn < count; turn++) await setImmediate();
};

test("each request goes from start to a result, with data of its own", async () => {
  const handler = stateMachine(async (req) => [req.path], {
    finish: ({ data }) => data,
    start: async ({ data, next, retry }) => (data.push("start") < 3 ? retry(1) : next("finish")),
  });
  const { signal } = new AbortController();
  assert.deepEqual(await Promise.all(["/a", "/b"].map((path) => handler({ path, signal }))), [
    ["/a", "start", "start"],
    ["/b", "start", "start"],
  ]);
});

test("a state that retries is not called while it waits", async () => {
  const { promise, resolve } = Promise.withResolvers();
  const { signal } = new AbortController();
  let calls = 0;
  const result = run({ start: ({ retry }) => (++calls === 1 ? retry(promise) : "done") }, signal);
  await turns(20);
  assert.equal(calls, 1);
  resolve();
  assert.equal(await result, "done");
  assert.deepEqual(getEventListeners(signal, "abort"), []);
});

test("a retry that would spin is an error", async () => {
  for (const after of [undefined, null, 0, Number.NaN, 2 ** 31, "5"]) {
    await assert.rejects(run({ start: ({ retry }) => retry(after) }), /retry takes a promise, or from 1/);
  }
  const settled = Promise.resolve();
  await assert.rejects(run({ start: ({ retry }) => retry(settled) }), /already waited for/);
});

test("a client that leaves ends a wait or a cycle, and the clean-ups run in reverse", async () => {
  for (const go of [(step) => step.retry(60_000), (step) => step.retry(new Promise(() => {})), (s) => s.next("wait")]) {
    const client = new AbortController();
    const cleaned = [];
    const start = ({ defer, next }) => {
      for (const name of ["first", "second"]) defer(() => cleaned.push(name));
      return next("wait");
    };
    const result = run({ start, wait: go }, client.signal);
    await turns(5);
    assert.deepEqual(cleaned, []);
    client.abort();
    await assert.rejects(result, { name: "AbortError" });
    assert.deepEqual(cleaned, ["second", "first"]);
  }
});

test("a throw, a rejected wait and an unknown state fail the request", async () => {
  await assert.rejects(run({ start: () => assert.fail("broken") }), /broken/);
  await assert.rejects(run({ start: ({ retry }) => retry(Promise.reject(new Error("gone"))) }), /gone/);
  await assert.rejects(run({ start: ({ next }) => next("toString") }), /no state "toString"/);
  assert.throws(() => stateMachine(() => {}, { begin() {} }), /no state "start"/);
});
