import assert from "node:assert/strict";
import { test } from "node:test";
import { LRUCache } from "lru-cache";
import { ContentCache } from "../../processes/worker/endpoints/files/cache.ts";
import { isSettled } from "../../processes/worker/endpoints/files/content.ts";

const newCache = () => new ContentCache(() => ({ LRUCache }));

function mockClock(t) {
  t.mock.timers.enable({ apis: ["setInterval", "Date"], now: 1_000_000 });
  t.mock.method(performance, "now", () => Date.now());
  return (seconds) => {
    for (let second = 0; second < seconds; second++) t.mock.timers.tick(1000);
  };
}

test("an entry is evicted after 30 s unused, without anything asking for it", (t) => {
  const pass = mockClock(t);
  const cache = newCache();
  const content = { size: 1 };
  cache.set("idle", { size: 1 });
  cache.set("used", content);

  pass(29);
  assert.equal(cache.size, 2);
  cache.get("used");
  pass(2);
  assert.equal(cache.size, 1);
  assert.equal(cache.get("used"), content);
  pass(31);
  assert.equal(cache.size, 0);

  cache.set("after a pause", content);
  pass(31);
  assert.equal(cache.size, 0);
});

test("the cache keeps 8,192 entries, and drops the least recently used", () => {
  const cache = newCache();
  for (let index = 0; index < 10_000; index++) {
    cache.set(`file ${index}`, { size: 0 });
    cache.get("file 0");
  }
  assert.equal(cache.size, 8192);
  assert.ok(cache.get("file 0"));
  assert.equal(cache.get("file 1"), undefined);
});

test("the cache keeps 32 MiB, keys included", () => {
  const cache = newCache();
  for (let index = 0; index < 100; index++) cache.set(`file ${index}`, { size: 1024 * 1024 });
  assert.equal(cache.size, 31);
});

test("a file's times are not trusted until its file system's clock has moved on", (t) => {
  mockClock(t);
  assert.equal(isSettled({ ctimeMs: Date.now() - 3.5 }), false);
  assert.equal(isSettled({ ctimeMs: Date.now() - 50.5 }), true);
  assert.equal(isSettled({ ctimeMs: Date.now() - 1000 }), false);
  assert.equal(isSettled({ ctimeMs: Date.now() - 3000 }), true);
});
