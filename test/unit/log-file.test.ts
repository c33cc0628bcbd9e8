import assert from "node:assert/strict";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { LogFile } from "../../processes/parent/log-file.ts";
import { makeDirectory } from "../support/server.ts";

test("wherever a full disk cuts a write, whole lines and lost lines add up", (t) => {
  const { writeSync } = fs;
  let room = Number.POSITIVE_INFINITY;
  const mock = t.mock.method(fs, "writeSync", (fd, bytes, offset) => {
    if (room === 0) throw Object.assign(new Error("full"), { code: "ENOSPC" });
    const written = writeSync(fd, bytes, offset, Math.min(room, bytes.length - offset));
    room -= written;
    return written;
  });
  syncBuiltinESMExports();
  t.after(() => syncBuiltinESMExports(mock.mock.restore()));

  const directory = makeDirectory();
  for (let first = 0; first <= 10; first++) {
    for (let second = 0; second <= 10; second++) {
      const file = new LogFile(join(directory, `${first}-${second}`));
      let lost = 0;
      for (room of [first, second, Number.POSITIVE_INFINITY]) lost += file.write("line\nline\n")?.count ?? 0;
      file.close();
      const whole = fs.readFileSync(file.path, "utf8").match(/^line$/gm).length;
      assert.equal(whole + lost, 6, `with room for ${first} and then ${second} bytes`);
    }
  }
});
