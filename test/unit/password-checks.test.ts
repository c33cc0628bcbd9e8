import assert from "node:assert/strict";
import { test } from "node:test";
import { CheckQueue } from "../../processes/worker/routing/guards/passwords/check-queue.ts";
import { parseHtpasswd } from "../../settings/htpasswd.ts";

test("clients take turns, and a full queue drops from the longest line", async () => {
  const queue = new CheckQueue();
  const order = [];
  const run = (client) => queue.run(client, async () => order.push(client) > 0, 8);
  const outcomes = await Promise.all([..."aaaaabc"].map(run));
  assert.equal(order.join(""), "abcaa");
  assert.deepEqual(outcomes, [true, true, true, undefined, undefined, true, true]);
});

test("a check that fails does not stop the queue", async () => {
  const queue = new CheckQueue();
  const failing = queue.run("a", () => Promise.reject(new Error("no thread")), 100);
  const next = queue.run("a", async () => true, 100);
  await assert.rejects(failing, /no thread/);
  assert.equal(await next, true);
});

test("a password file may have a byte order mark, comments and blank lines, but no mistake", () => {
  const hash = "abcdefghijklm";
  const entries = parseHtpasswd(`\xef\xbb\xbfann:${hash}:Ann\r\n\n# gone:x\r  bob b:${hash}  `, "f");
  assert.deepEqual(
    entries.map(({ user, hash }) => [user, hash]),
    [
      ["ann", hash],
      ["bob b", hash],
    ],
  );
  assert.throws(() => parseHtpasswd("\nhunter2", "f"), { message: "f:2: this line is not USER:HASH" });
  assert.throws(() => parseHtpasswd(`a:${hash}\na:${hash}`, "f"), /f:2: the user "a" is already on line 1/);
  for (const bad of ["", "*", "$2y$05$short", "$argon2id$v=19$x"])
    assert.throws(() => parseHtpasswd(`a:${bad}`, "f"), /f:1: "a" has/);
});
