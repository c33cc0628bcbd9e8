// Code that may write in a directory makes a link there, in the way of a path that the configuration names.
import assert from "node:assert/strict";
import { chownSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { publicInstallation } from "../support/installation.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { attempt, probeApp, probeHandlers } from "../support/probes.ts";
import { ordinaryUser } from "../support/programs.ts";
import { makeDirectory, site, startServer } from "../support/server.ts";

const REFUSAL = /is a link out of .*, where the app may write/;
const unprivileged = { ...ordinaryUser, command: publicInstallation() };

const replace = (path, target) => {
  const fs = process.getBuiltinModule("node:fs");
  fs.renameSync(path, `${path}.${Math.random()}`);
  fs.symlinkSync(target, path);
  return "planted";
};

async function plant(server, path, target) {
  const answer = await attempt(server, `(${replace})(...${JSON.stringify([server.path(path), target])})`);
  assert.deepEqual(answer, { value: "planted" });
}

/** Its workers may write in `var`. With `user`, the parent is that user too. */
function serve(t, { writable = "data var", global = "", routes = "", files = {}, user = {} }) {
  const directory = makeDirectory({ "var/sub/file": "inside", ...files });
  if (user.uid) {
    for (const path of ["", "var", "var/sub", ...Object.keys(files)])
      chownSync(join(directory, path), user.uid, user.gid);
  }
  const config = site({ handlers: probeHandlers, global: `${writable}\n${global}`, routes });
  return startServer(t, { directory, app: probeApp, config, ...user });
}

test("an app cannot have a filemap in its data serve another directory", async (t) => {
  const outside = makeDirectory({ file: "outside" });
  const server = await startServer(t, {
    config: siteWithApps({ shop: "data uploads" }, { routes: "filemap /images/ shop/uploads/images" }),
    files: { "shop/server.js": obedientApp(), "shop/uploads/images/file": "old", "shop/uploads/next/file": "new" },
  });
  assert.equal(await inApp(server, "shop", replace, "uploads/images", outside), "planted");
  await assert.rejects(server.reload(), REFUSAL);
  assert.equal((await server.request("/images/file")).text, "old");

  assert.equal(await inApp(server, "shop", replace, "uploads/images", "next"), "planted");
  await server.reload();
  assert.equal((await server.request("/images/file")).text, "new");
});

test("a worker cannot widen what its successor reads", async (t) => {
  const server = await serve(t, { global: "unveil var/sub r" });
  await plant(server, "var/sub", makeDirectory({ file: "outside" }));
  process.kill(server.children("worker")[0], "SIGKILL");
  await server.waitForLog(REFUSAL);
  await assert.rejects(server.reload(), REFUSAL);
});

test("a worker cannot have another directory of the project given to it", needsRoot, async (t) => {
  const server = await serve(t, { global: "data var/sub", files: { "lib/code.js": "" } });
  await plant(server, "var/sub", "../lib");
  await assert.rejects(server.reload(), REFUSAL);
  assert.equal(statSync(server.path("lib/code.js")).uid, 0);
});

test("a worker cannot move the pid file to another directory", async (t) => {
  const server = await serve(t, { global: "pidfile var/sub/pid", files: { "lib/pid": "kept" } });
  await plant(server, "var/sub", "../lib");
  await assert.rejects(server.reload(), REFUSAL);
  assert.equal(readFileSync(server.path("lib/pid"), "utf8"), "kept");
});

test("a worker of the parent's own user cannot have the log written to another file", async (t) => {
  const server = await serve(t, { routes: "accesslog var/access.log", files: { profile: "" }, user: unprivileged });
  await plant(server, "var/access.log", "../profile");
  await server.signal("SIGUSR1", REFUSAL);
  assert.equal((await server.request("/hello")).text, "hello");
  await server.stop();
  assert.equal(readFileSync(server.path("profile"), "utf8"), "");
});

test("nor have another file served as an error page", async (t) => {
  const files = { "var/404.html": "not found", diary: "private" };
  const server = await serve(t, { routes: "error_page 404 var/404.html", files, user: unprivileged });
  await plant(server, "var/404.html", "../diary");
  await assert.rejects(server.reload(), REFUSAL);
  assert.equal((await server.request("/missing")).text, "not found");
});

test("where workers may write the whole project, its links are taken for the operator's", async (t) => {
  const options = { writable: "unveil . rw", routes: "filemap /files/ var/sub", user: unprivileged };
  const server = await serve(t, options);
  await plant(server, "var/sub", makeDirectory({ file: "outside" }));
  await server.reload();
  assert.equal((await server.request("/files/file")).text, "outside");
});
