import assert from "node:assert/strict";
import { readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { sendLogTo } from "../../base/log.ts";
import { OrderLocks } from "../../processes/keymgr/order-locks.ts";
import { StoreLock } from "../../processes/keymgr/store-lock.ts";
import { makeDirectory } from "../support/server.ts";

/** Two servers' views of one lock, on a clock that the test moves. No heartbeat runs within a test. */
function contenders(t, files) {
  const directory = makeDirectory(files);
  const clock = { now: 0 };
  t.mock.method(performance, "now", () => clock.now);
  const locks = [new StoreLock(directory), new StoreLock(directory)];
  t.after(() => locks.map((lock) => lock.release()));
  return { directory, clock, locks };
}

test("one holds it at a time, and a release leaves no file", (t) => {
  const { directory, locks } = contenders(t);
  assert.deepEqual([locks[0].tryAcquire(), locks[1].tryAcquire(), locks[0].tryAcquire()], [true, false, true]);
  locks[0].release();
  assert.deepEqual(readdirSync(directory), []);
  assert.ok(locks[1].tryAcquire());
});

test("another host's lock lasts while it changes, and then passes to one of those who wait", (t) => {
  const { directory, clock, locks } = contenders(t);
  const tryBoth = () => locks.map((lock) => lock.tryAcquire());
  for (let beat = 0; beat < 5; beat++, clock.now += 9000) {
    writeFileSync(join(directory, ".lock.9"), `holder another-kernel:1 ${beat}\n`);
    assert.deepEqual(tryBoth(), [false, false]);
  }
  assert.deepEqual(tryBoth(), [false, false]);
  clock.now += 2000;
  assert.deepEqual([tryBoth(), readdirSync(directory)], [[true, false], [".lock.10"]]);
});

test("a file that a crash left empty goes stale too", (t) => {
  const { clock, locks } = contenders(t, { ".lock.1": "" });
  assert.equal(locks[0].tryAcquire(), false);
  clock.now += 11_000;
  assert.ok(locks[0].tryAcquire());
});

test("a holder that has lost it knows, and leaves a later lock of the same number alone", (t) => {
  const { directory, locks } = contenders(t);
  locks[0].tryAcquire();
  rmSync(join(directory, ".lock.1"));
  assert.deepEqual([locks[1].tryAcquire(), locks[0].isHeld], [true, false]);
  locks[0].release();
  assert.ok(locks[1].isHeld);
});

test("an order that never ends gives its lock up at the limit", (t) => {
  process.chdir(makeDirectory());
  sendLogTo(() => {});
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const [hung, other] = [new OrderLocks(), new OrderLocks()];
  assert.deepEqual([hung.tryAcquire("a.test", 1000), other.tryAcquire("a.test", 1000)], [true, false]);
  t.mock.timers.tick(1000);
  assert.deepEqual([hung.holds("a.test"), other.tryAcquire("a.test", 1000)], [false, true]);
});
