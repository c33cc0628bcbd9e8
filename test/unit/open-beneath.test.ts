// Where a filter refuses openat2, the addon walks the path itself. The kernel's own answers are the reference.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { symlinkSync } from "node:fs";
import { constants } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { makeDirectory } from "../support/server.ts";

const directory = makeDirectory({ secret: "", "root/file": "", "root/dir/file": "", "root/dir/dir/file": "" });
const links = {
  "root/up": "..",
  "root/out": "../secret",
  "root/absolute": join(directory, "root/file"),
  "root/loop": "loop",
  "root/deep": "dir/dir/",
  "root/dir/up": "..",
  "root/dir/out": "../../root/file",
  "root/dir/deep": "up/deep/../file",
};
for (const [path, target] of Object.entries(links)) symlinkSync(target, join(directory, path));

const source = `
  import { closeSync, openSync, readdirSync, readlinkSync } from "node:fs";
  import { native } from "../../native/index.ts";
  import { refuseOpenat2 } from "../support/without-openat2.ts";
  const names = ["", ".", "..", "file", "dir", "up", "out", "absolute", "loop", "deep", "secret"];
  const longer = (paths) => paths.flatMap((path) => names.map((name) => path + "/" + name));
  const paths = [names, longer(names), longer(longer(names)), longer(longer(longer(names)))].flat();
  const root = openSync(process.argv[1]);
  function open(path) {
    const fd = native.openBeneath(root, path);
    // The kernel gives up on ".." when anything is renamed meanwhile.
    if (fd < 0) return fd === -${constants.errno.EAGAIN} ? open(path) : fd;
    const name = readlinkSync("/proc/self/fd/" + fd);
    closeSync(fd);
    return name;
  }
  const outcomes = () => Object.fromEntries(paths.map((path) => [path, open(path)]));
  const kernel = outcomes();

  refuseOpenat2();
  const before = readdirSync("/proc/self/fd").length;
  const walked = outcomes();
  console.log(JSON.stringify({ kernel, walked, leaked: readdirSync("/proc/self/fd").length - before }));`;

test("without openat2, every path opens the same file or fails in the same way", () => {
  const root = join(directory, "root");
  const command = ["--no-new-privs", process.execPath, "--input-type=module", "-e", source, root];
  const options = { cwd: import.meta.dirname, maxBuffer: 2 ** 24 };
  const { kernel, walked, leaked } = JSON.parse(execFileSync("setpriv", command, options));
  assert.equal(kernel["dir/deep"], join(root, "dir/file"));
  assert.equal(kernel["dir/up/up/secret"], -constants.errno.EXDEV);
  assert.deepEqual(walked, kernel);
  assert.equal(leaked, 0);
});
