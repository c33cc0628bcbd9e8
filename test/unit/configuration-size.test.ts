import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { truncateSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { readLimited } from "../../base/read-limited.ts";
import { readSettings } from "../../settings/load.ts";
import { makeDirectory, site } from "../support/server.ts";

function read(global, directory) {
  return readSettings({ file: join(makeDirectory({ main: site({ global }) }), "main"), directory, environment: {} });
}

test("a configuration is bounded, in one file and over its includes", () => {
  const chain = Array.from({ length: 120 }, (_, index) => [`chain${index}`, `include chain${index + 1}`]);
  const directory = makeDirectory({ huge: "", large: `#${"x".repeat(6e6)}`, ...Object.fromEntries(chain) });
  truncateSync(join(directory, "huge"), 2 ** 32);
  read("include large\ninclude large\ninclude /dev/null", directory);
  for (const [global, problem] of [
    ["include huge", /cannot read "huge": it is larger than 16 MiB/],
    ["include /dev/zero", /cannot read "\/dev\/zero": it is larger than 16 MiB/],
    ["include large\n".repeat(3), /with it, the configuration is larger than 16 MiB/],
    ["include chain0", /includes are nested more than 100 deep/],
    ["include /dev/null\n".repeat(50_000), /includes more than 50000 files/],
  ]) {
    assert.throws(() => read(global, directory), problem);
  }
});

test("a FIFO is read if it is written, and is otherwise an error and no empty file", () => {
  const fifo = join(makeDirectory(), "fifo");
  execFileSync("mkfifo", [fifo]);
  assert.throws(() => readLimited(fifo, 100), /it is not a regular file, and did not end within 2 s/);
  spawn("sh", ["-c", 'echo text > "$0"', fifo], { timeout: 10_000 });
  assert.equal(String(readLimited(fifo, 100)), "text\n");
});
