import assert from "node:assert/strict";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { removeTree } from "../../base/remove-tree.ts";
import { makeDirectory } from "../support/server.ts";

test("removes a tree with its links and odd names, and not what the links lead to", () => {
  const root = makeDirectory({ "tree/a/b/file": "", "kept/file": "" });
  fs.symlinkSync(join(root, "kept"), join(root, "tree/a/link"));
  fs.writeFileSync(Buffer.from(join(root, "tree/\xff"), "latin1"), "");
  removeTree(join(root, "tree"));
  removeTree(join(root, "absent"));
  assert.deepEqual(fs.readdirSync(root, { recursive: true }), ["kept", "kept/file"]);
});

for (const step of ["openSync", "readdirSync"]) {
  test(`does not follow a link that takes a directory's place just before ${step}`, (t) => {
    const root = makeDirectory({ "tree/file": "", "kept/file": "" });
    const original = fs[step];
    t.mock.method(fs, step, (...args) => {
      t.mock.restoreAll();
      syncBuiltinESMExports();
      fs.renameSync(join(root, "tree"), join(root, "moved"));
      fs.symlinkSync("kept", join(root, "tree"));
      return original(...args);
    });
    syncBuiltinESMExports();
    assert.throws(() => removeTree(join(root, "tree")), { code: "ENOTDIR" });
    assert.ok(fs.existsSync(join(root, "kept/file")));
  });
}
