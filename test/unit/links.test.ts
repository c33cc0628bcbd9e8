import assert from "node:assert/strict";
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { test } from "node:test";

import { native } from "../../native/index.ts";
import { built } from "../../native/installation.ts";
import { giveAway } from "../../processes/parent/data-directories.ts";
import { landlockOptions } from "../../sandbox/landlock.ts";
import { openByRule, realPathWithin, stayingIn } from "../../settings/links.ts";
import { needsRoot, unlessHostHas } from "../support/prerequisites.ts";
import { ordinaryUser } from "../support/programs.ts";
import { makeDirectory } from "../support/server.ts";

const needsLandlock = unlessHostHas(native.landlockVersion() > 0, "needs Landlock");

/** Each link belongs to somebody other than root. */
function plant(directory, links) {
  for (const [path, target] of Object.entries(links)) {
    fs.symlinkSync(target, join(directory, path));
    if (ordinaryUser.uid) fs.lchownSync(join(directory, path), ordinaryUser.uid, ordinaryUser.gid);
  }
}

const comparison = `
  import { closeSync, openSync, readdirSync, readlinkSync } from "node:fs";
  import { openByRule } from "../../settings/links.ts";
  import { refuseOpenat2 } from "../support/without-openat2.ts";
  const names = [".", "..", "file", "dir", "up", "absolute", "loop", "deep", "dangling"];
  const longer = (paths) => paths.flatMap((path) => names.map((name) => path + "/" + name));
  const paths = [names, longer(names), longer(longer(names))].flat();
  const outcomes = (open) => paths.map((path) => {
    try {
      const fd = open(process.argv[1] + "/" + path);
      const name = readlinkSync("/proc/self/fd/" + fd);
      closeSync(fd);
      return [path, name];
    } catch (error) {
      return [path, error.code];
    }
  });
  const byRule = (path) => openByRule(path, 0, () => {});
  const before = readdirSync("/proc/self/fd").length;
  const [kernel, withOpenat2] = [outcomes((path) => openSync(path)), outcomes(byRule)];
  const leaked = readdirSync("/proc/self/fd").length - before;
  refuseOpenat2();
  const between = readdirSync("/proc/self/fd").length;
  const without = outcomes(byRule);
  console.log(JSON.stringify({ kernel, withOpenat2, without, leaked: leaked + readdirSync("/proc/self/fd").length - between }));`;

test("under a rule that refuses nothing, every path opens what the kernel opens, with openat2 and without", () => {
  const root = join(makeDirectory({ "a/b/file": "", "a/b/dir/file": "", "a/b/dir/dir/file": "" }), "a/b");
  plant(root, { absolute: join(root, "dir"), loop: "loop", deep: "dir/dir/", dangling: "nothing" });
  plant(root, { "dir/up": "..", "dir/deep": "up/deep/../file" });
  const command = ["--no-new-privs", process.execPath, "--input-type=module", "-e", comparison, root];
  const { kernel, withOpenat2, without, leaked } = JSON.parse(
    execFileSync("setpriv", command, { cwd: import.meta.dirname }),
  );
  assert.equal(new Map(kernel).get("absolute/deep"), join(root, "dir/file"));
  assert.deepEqual(withOpenat2, kernel);
  assert.deepEqual(without, kernel);
  assert.equal(leaked, 0);
});

test("a link in a writable directory may lead anywhere in it, and nowhere else", () => {
  const root = makeDirectory({ "data/dir/file": "", "other/file": "" });
  plant(root, { entry: "data", "data/in": "dir", "data/out": "../other", "data/via": "out", "data/new": "../new" });
  const writable = [join(root, "data")];
  const resolve = (path) => realPathWithin(join(root, path), writable);
  assert.equal(resolve("entry/in/file"), join(root, "data/dir/file"));
  assert.equal(resolve("entry/in/not/yet"), join(root, "data/dir/not/yet"));
  for (const path of ["data/out", "entry/out/file", "data/via/file", "data/out/not/yet", "data/new"])
    assert.throws(() => resolve(path), /data\/(out|new) is a link out of .*data, where the app may write/, path);

  const create = fs.constants.O_WRONLY | fs.constants.O_CREAT;
  assert.throws(() => openByRule(join(root, "data/new"), create, stayingIn(writable)), /is a link out of/);
  assert.equal(fs.existsSync(join(root, "new")), false);
});

test("root's link may lead out of a writable directory", needsRoot, () => {
  const root = makeDirectory({ "data/file": "", "other/file": "" });
  fs.symlinkSync("../other", join(root, "data/out"));
  assert.equal(realPathWithin(join(root, "data/out/file"), [join(root, "data")]), join(root, "other/file"));
});

test("a link that takes a directory's place at any moment is not followed out", async (t) => {
  const root = makeDirectory({ "data/real/file": "", "other/file": "" });
  plant(root, { "data/link": "../other" });
  const swap = `const { renameSync } = require("node:fs");
    console.log("swapping");
    for (const end = Date.now() + 60_000; Date.now() < end; )
      for (const name of ["real", "link"]) renameSync(name, "logs"), renameSync("logs", name);`;
  const swapper = spawn(process.execPath, ["-e", swap], { cwd: join(root, "data") });
  const ended = once(swapper, "exit");
  t.after(() => swapper.kill() && ended);
  await once(swapper.stdout, "data");

  const { ino } = fs.statSync(join(root, "other/file"));
  const seen = { opened: 0, refused: 0 };
  for (const end = Date.now() + 30_000; Math.min(seen.opened, seen.refused) < 200 && Date.now() < end; ) {
    let fd;
    try {
      fd = openByRule(join(root, "data/logs/file"), 0, stayingIn([join(root, "data")]));
    } catch (error) {
      if (/is a link out of/.test(error.message)) seen.refused++;
      continue;
    }
    assert.notEqual(fs.fstatSync(fd).ino, ino);
    fs.closeSync(fd);
    seen.opened++;
  }
  assert.ok(seen.opened > 0 && seen.refused > 0, JSON.stringify(seen));
});

test("giving a tree away follows no link, not even one that takes a directory's place", needsRoot, (t) => {
  const root = makeDirectory({ "tree/dir/file": "", "other/file": "" });
  fs.symlinkSync("../other", join(root, "tree/link"));
  const original = fs.readdirSync;
  let calls = 0;
  t.mock.method(fs, "readdirSync", (...args) => {
    if (++calls === 2) {
      fs.renameSync(join(root, "tree/dir"), join(root, "moved"));
      fs.symlinkSync("../other", join(root, "tree/dir"));
    }
    return original(...args);
  });
  syncBuiltinESMExports();
  t.after(() => [t.mock.restoreAll(), syncBuiltinESMExports()]);
  giveAway(join(root, "tree"), ordinaryUser);
  const owners = ["tree", "tree/link", "moved/file", "other", "other/file"].map(
    (name) => fs.lstatSync(join(root, name)).uid,
  );
  assert.deepEqual(owners, [ordinaryUser.uid, ordinaryUser.uid, ordinaryUser.uid, 0, 0]);
});

test("the launcher grants nothing through a link that has come into a granted path", needsLandlock, () => {
  const root = makeDirectory({ "real/dir/file": "content" });
  fs.symlinkSync("real", join(root, "link"));
  function readGiven(path) {
    const system = ["/usr", "/lib", "/lib64", "/bin"].filter(fs.existsSync).map((each) => fs.realpathSync(each));
    const grants = [...system, join(root, path)].map((each) => ({
      path: each,
      access: "rx",
      stats: fs.statSync(each),
    }));
    const options = landlockOptions({ promises: [], rules: [], destinations: [] }, grants, native.landlockVersion());
    const command = [...options, "--", "/bin/cat", join(root, "real/dir/file")];
    const { stdout, stderr } = spawnSync(built("native", "launcher"), command, { encoding: "utf8", env: {} });
    return stdout + stderr;
  }
  assert.equal(readGiven("real/dir"), "content");
  assert.match(readGiven("link/dir"), /cat: .*Permission denied/);
});
