import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as turn } from "node:timers/promises";
import { gather } from "../../api/gather.ts";
import { Lock } from "../../api/lock.ts";
import { Queue } from "../../api/queue.ts";

test("a lock lets callers through one at a time and in order, and a throw releases it", async () => {
  const lock = new Lock();
  const events = [];
  async function visit(name) {
    using _held = await lock.acquire();
    events.push(`${name} in`);
    await turn();
    events.push(`${name} out`);
    if (name === "b") throw new Error("b");
  }
  await Promise.allSettled(["a", "b", "c"].map(visit));
  assert.deepEqual(events, ["a in", "a out", "b in", "b out", "c in", "c out"]);
  assert.equal(lock.locked, false);
});

test("tryAcquire never waits or jumps the line, and a second release frees nobody else's hold", async () => {
  const lock = new Lock();
  const first = await lock.tryAcquire();
  const second = lock.acquire();
  first.release();
  first.release();
  assert.equal(await lock.tryAcquire(), undefined);
  (await second).release();
  assert.equal(lock.locked, false);
});

test("a wait for a lock that is aborted gives up its place", async () => {
  const lock = new Lock();
  await assert.rejects(lock.acquire({ signal: AbortSignal.abort(new Error("early")) }), /early/);
  const held = await lock.acquire();
  const controller = new AbortController();
  const [impatient, patient] = [lock.acquire(controller), lock.acquire()];
  controller.abort(new Error("enough"));
  await assert.rejects(impatient, /enough/);
  held.release();
  (await patient).release();
  assert.equal(lock.locked, false);
});

test("re-entry is refused, through other locks too, but the holder's caller may wait", async () => {
  const [lock, other] = [new Lock(), new Lock()];
  const finish = Promise.withResolvers();
  async function holder() {
    using _outer = await lock.tryAcquire();
    using _inner = await other.acquire();
    await turn();
    await assert.rejects(lock.acquire(), /holds the lock already/);
    await finish.promise;
  }
  const holding = holder();
  await turn();
  const waiting = lock.acquire();
  finish.resolve();
  await holding;
  {
    using _held = await waiting;
  }
  const someoneElse = await lock.acquire();
  const again = lock.acquire();
  someoneElse.release();
  (await again).release();
});

test("a full queue holds producers back, in order, and an aborted push adds nothing", async () => {
  const queue = new Queue(2);
  assert.deepEqual([queue.tryPush(1), queue.tryPush(undefined), queue.tryPush(0)], [true, true, false]);
  const controller = new AbortController();
  const pushes = [queue.push(3), queue.push("never", controller), queue.push(4)];
  controller.abort();
  await assert.rejects(pushes[1], { name: "AbortError" });
  assert.equal(queue.size, 2);
  assert.deepEqual([await queue.pop(), await queue.pop()], [1, undefined]);
  await Promise.all([pushes[0], pushes[2]]);
  assert.deepEqual([queue.tryPop(), queue.tryPop(), queue.tryPop(), queue.size], [3, 4, undefined, 0]);
});

test("each value goes to one consumer, and an aborted one takes none", async () => {
  const queue = new Queue(1);
  const controller = new AbortController();
  const [gone, first, second] = [Array.fromAsync(queue.values(controller)), queue.pop(), queue.pop()];
  controller.abort();
  await Promise.all([assert.rejects(gone, { name: "AbortError" }), queue.push("a"), queue.push("b")]);
  assert.deepEqual([await first, await second], ["a", "b"]);
});

test("a closed queue gives out what it holds, and then ends or throws", async () => {
  const queue = new Queue(1);
  await queue.push("kept");
  const blocked = queue.push("refused");
  queue.close();
  await assert.rejects(blocked, /closed/);
  await assert.rejects(queue.push("late"), /closed/);
  assert.deepEqual(await Array.fromAsync(queue), ["kept"]);
  await assert.rejects(queue.pop(), /closed/);

  const failing = new Queue(Infinity);
  const reading = Array.fromAsync(failing);
  failing.close(new Error("the source broke"));
  await assert.rejects(reading, /the source broke/);
});

test("gather keeps to its limit without waiting for a slow item, and gives every outcome in order", async () => {
  const lastStarted = Promise.withResolvers();
  let [active, peak] = [0, 0];
  async function work(item) {
    peak = Math.max(peak, ++active);
    if (item === 4) lastStarted.resolve();
    await (item === 0 ? lastStarted.promise : turn());
    active--;
    if (item === 2) throw "two";
    return item * 10;
  }
  const outcomes = await gather(new Set([0, 1, 2, 3, 4]), work, { concurrency: 2 });
  assert.deepEqual(
    outcomes.map((outcome) => outcome.value ?? outcome.reason),
    [0, 10, "two", 30, 40],
  );
  assert.equal(peak, 2);
  await gather([1, 1, 1, 1], work);
  assert.equal(peak, 4);
  assert.deepEqual(await gather([], work), []);
});

test("an aborted gather starts no more, and waits for what is under way", async () => {
  const controller = new AbortController();
  const ended = [];
  async function work(item) {
    if (item === 2) controller.abort(new Error("enough"));
    await turn();
    ended.push(item);
  }
  await assert.rejects(gather([1, 2, 3], work, { concurrency: 2, signal: controller.signal }), /enough/);
  assert.deepEqual(ended, [1, 2]);
});

test("a limit that is not a whole number from 1 is refused by name", async () => {
  for (const limit of [0, -1, 1.5, Number.NaN, "2"]) {
    assert.throws(() => new Queue(limit), /capacity must be a whole number/);
    await assert.rejects(gather([1], String, { concurrency: limit }), /concurrency must be a whole number/);
  }
  await assert.rejects(gather([Promise.resolve()]), /needs a function/);
});
