import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, realpathSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import * as v from "valibot";
import { isWithin } from "../../base/paths.ts";
import { manifestSchema } from "../../ipc/cluster/manifest.ts";
import { unpack } from "../../processes/uplink/store.ts";
import { fuzz } from "../support/fuzz.ts";
import { makeDirectory } from "../support/server.ts";

const VERSION = "0".repeat(64);
const CONTENTS = new Map(["", "one", "two"].map((text) => [hash("sha256", text), text]));
/** Deeper than any path here can climb, so that an escape would stay within the test's own directory. */
const STORE = "1/2/3/4/5/6/7/8/store";

// Few names, so that files, directories and links collide and lead through one another.
const segment = fc.oneof(
  { arbitrary: fc.constantFrom("a", "b", "c", "d", "package.json"), weight: 30 },
  fc.constantFrom("..", "../..", ".", "", "a\0", "...", "draft"),
);
const path = fc.array(segment, { minLength: 1, maxLength: 3 }).map((segments) => `/${segments.join("/")}`);
const few = (entry) => fc.array(entry, { maxLength: 3 });
const manifests = fc.record({
  settings: fc.constant(null),
  directories: few(path),
  files: few(
    fc.record({ path, hash: fc.constantFrom(...CONTENTS.keys()), size: fc.nat(3), isExecutable: fc.boolean() }),
  ),
  links: few(fc.record({ path, target: fc.oneof(path, fc.constant("/")) })),
  data: fc.array(fc.record({ path, name: fc.constantFrom("app@a@b", "workers@b", "app@/../..") }), { maxLength: 1 }),
  spool: fc.option(path, { nil: undefined }),
});

function namesAbove(root) {
  const steps = STORE.split("/");
  return steps.flatMap((_, depth) => readdirSync(join(root, ...steps.slice(0, depth)))).join("/");
}

test("a bundle is refused or unpacked whole, and neither writes nor links outside its directory", async () => {
  const root = realpathSync(makeDirectory());
  mkdirSync(join(root, STORE), { recursive: true });
  process.chdir(join(root, STORE));
  const outcomes = new Set();
  await fuzz(
    100,
    fc.asyncProperty(manifests, async (manifest) => {
      if (!v.is(manifestSchema, manifest)) return void outcomes.add("refused");
      rmSync(VERSION, { recursive: true, force: true });
      const isUnpacked = await unpack(VERSION, manifest, (file) => [CONTENTS.get(file.hash)]).then(
        () => true,
        (error) => assert.match(error.code, /^(EEXIST|EISDIR|ENOTDIR)$/),
      );
      outcomes.add(isUnpacked ? "unpacked" : "failed");
      assert.equal(namesAbove(root), STORE);
      assert.deepEqual(readdirSync(".").sort(), [isUnpacked ? VERSION : "draft", "files"]);
      if (!isUnpacked) return;
      for (const file of manifest.files) {
        assert.equal(readFileSync(VERSION + file.path, "utf8"), CONTENTS.get(file.hash));
        assert.equal((statSync(VERSION + file.path).mode & 0o111) !== 0, file.isExecutable);
      }
      for (const link of manifest.links.filter((each) => existsSync(VERSION + each.path))) {
        assert.ok(isWithin(realpathSync.native(VERSION + link.path), join(root, STORE, VERSION)));
      }
    }),
  );
  assert.equal(outcomes.size, 3);
});
