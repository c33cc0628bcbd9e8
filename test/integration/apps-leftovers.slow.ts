// What a parent that gets SIGKILL leaves in a temporary directory that it shares.
import assert from "node:assert/strict";
import { chmodSync, chownSync, existsSync, lchownSync, mkdirSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { needs, needsRoot } from "../support/prerequisites.ts";
import { childrenOf } from "../support/processes.ts";
import { ordinaryUser } from "../support/programs.ts";
import { makeSharedDirectory, startServer, writeFiles } from "../support/server.ts";

async function start(t, TMPDIR, wrapper) {
  const files = { "shop/server.js": obedientApp() };
  const server = await startServer(t, { config: siteWithApps({ shop: "" }), files, env: { TMPDIR }, wrapper });
  const fill = () => {
    require("node:fs").mkdirSync(`${process.env.TMPDIR}/a/b`, { recursive: true });
    return process.env.TMPDIR;
  };
  return [server, await inApp(server, "shop", fill)];
}

test("a start removes a killed parent's directories, and no others", {
  ...needs("unshare"),
  ...needsRoot,
}, async (t) => {
  const shared = makeSharedDirectory();
  const [[killed, left], [, living]] = await Promise.all([start(t, shared), start(t, shared)]);
  await killed.kill();

  const { uid, gid } = statSync(left);
  const [link, foreign, open] = ["linked", "others", "opened"].map((ending) => left.slice(0, -6) + ending);
  const target = join(shared, "target");
  for (const path of [target, foreign, open]) mkdirSync(path, 0o700);
  writeFiles(target, { file: "" });
  for (const path of [link, join(left, "link")]) symlinkSync(target, path);
  for (const path of [target, open, link]) lchownSync(path, uid, gid);
  chownSync(foreign, ordinaryUser.uid, ordinaryUser.gid);
  chmodSync(open, 0o1777);
  const kept = [join(living, "a/b"), join(target, "file"), link, foreign, open];
  const missing = () => [left, ...kept].filter((path) => !existsSync(path));

  // To this one, both of those parents seem dead.
  const [contained] = await start(t, shared, ["unshare", "--pid", "--mount-proc", "--fork"]);
  process.kill(childrenOf(contained.pid)[0], "SIGTERM");
  await contained.exited();
  assert.deepEqual(missing(), []);

  const [successor] = await start(t, shared);
  assert.deepEqual(missing(), [left]);
  assert.doesNotMatch(successor.transcript, /cannot remove/);
});
