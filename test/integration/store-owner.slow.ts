// One project is started with sudo and without, as a newcomer does.
import assert from "node:assert/strict";
import { chownSync, mkdirSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { publicInstallation } from "../support/installation.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { launchServer, makeDirectory, site, startServer } from "../support/server.ts";

const NOBODY = { uid: 65534, gid: 65534 };
const config = site({ tls: true, load: "" });
const certificate = ".keymgr/self-signed/localhost/fullchain.pem";

function makeProject() {
  const directory = makeDirectory();
  chownSync(directory, NOBODY.uid, NOBODY.gid);
  return directory;
}

test("the empty store that another user's failed start has left is replaced", needsRoot, async (t) => {
  const directory = makeProject();
  mkdirSync(join(directory, ".keymgr"), { mode: 0o700 });
  chownSync(join(directory, ".keymgr"), NOBODY.uid, NOBODY.gid);
  const server = await startServer(t, { config, directory });
  assert.match(readFileSync(server.path(certificate), "utf8"), /BEGIN CERTIFICATE/);
  assert.doesNotMatch(server.transcript, /belongs to user|cannot keep/);
});

test("root names the chown for a user's store, and leaves it as it is", needsRoot, async (t) => {
  const directory = makeProject();
  const store = join(directory, ".keymgr");
  mkdirSync(join(store, "certificates"), { recursive: true, mode: 0o700 });
  chownSync(store, NOBODY.uid, NOBODY.gid);
  const server = await startServer(t, { config, directory });
  await server.waitForLog(
    /store .* belongs to user 65534, not to user (\d+); as root, run: chown -R \1:\d+ .*\.keymgr$/,
  );
  const { msg } = await server.waitForLog(/^cannot keep the certificate/);
  assert.ok(msg.startsWith(`cannot keep the certificate in ${store},`), msg);
  assert.deepEqual(readdirSync(store), ["certificates"]);
  assert.equal(statSync(store).uid, NOBODY.uid);
});

test("a user is told the chown for the store that root's start has left", needsRoot, async (t) => {
  const directory = makeProject();
  await (await startServer(t, { config, directory })).stop();
  const server = launchServer(t, { directory, command: publicInstallation(), ...NOBODY });
  await server.waitForLog(/not to user 65534; as root, run: chown -R 65534:65534 .*\.keymgr$/);
});
