import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync, realpathSync, statSync, symlinkSync } from "node:fs";
import { connect, createServer } from "node:http2";
import net from "node:net";
import { test } from "node:test";
import { sendLogTo } from "../../base/log.ts";
import { allotIds } from "../../processes/hub/member.ts";
import { Members } from "../../processes/hub/members.ts";
import { minionSettings } from "../../processes/parent/cluster/minion-settings.ts";
import { readSharedSettings, sharedSettingsOf } from "../../processes/parent/cluster/shared-settings.ts";
import { Installer } from "../../processes/uplink/installer.ts";
import { defaultSettings } from "../../settings/defaults.ts";
import { newApp } from "../../settings/directives/apps.ts";
import { resolvePaths } from "../../settings/paths.ts";
import { makeDirectory } from "../support/server.ts";

const fileOf = (path, text, isExecutable = false) => ({
  path,
  hash: hash("sha256", text),
  size: text.length,
  isExecutable,
});

function frontSettings() {
  const settings = defaultSettings("/srv");
  resolvePaths(settings);
  return settings;
}

/** Offers a manifest from a front that answers with `content` for every file. Resolves with "installed" or the error. */
async function offer(t, entries, content = "text") {
  const manifest = JSON.stringify({ settings: {}, directories: [], files: [], links: [], data: [], ...entries });
  const version = hash("sha256", manifest);
  const front = createServer((request, response) => response.end(request.url === `/${version}` ? manifest : content));
  await once(front.listen(0, "127.0.0.1"), "listening");
  const session = connect(`http://127.0.0.1:${front.address().port}`);
  t.after(() => {
    session.destroy();
    front.close();
  });
  process.chdir(makeDirectory());
  const outcome = await new Promise((resolve) => {
    sendLogTo((level, message) => level === "error" && resolve(message));
    const parent = { tell: () => resolve("installed"), ask: () => new Promise(() => {}) };
    new Installer(parent).take({ session }, { version });
  });
  return { outcome, version };
}

test("a bundle's files, modes and links are laid out beneath its version", async (t) => {
  const files = [fileOf("/srv/a.txt", "text"), fileOf("/srv/bin/run", "text", true)];
  const links = [
    { path: "/srv/deep/link", target: "/srv/a.txt" },
    { path: "/srv/top", target: "/" },
  ];
  const { outcome, version } = await offer(t, { files, links });
  assert.equal(outcome, "installed");
  assert.equal(readFileSync(`${version}/srv/deep/link`, "utf8"), "text");
  assert.deepEqual(
    files.map(({ path }) => statSync(version + path).mode & 0o777),
    [0o644, 0o755],
  );
  assert.equal(realpathSync(`${version}/srv/top`), realpathSync(version));
});

test("a bundle that is not what it claims, or would lead out of its directory, is not installed", async (t) => {
  const cases = [
    [{ files: [fileOf("/a", "same")] }, /does not have that hash/],
    [{ files: [fileOf("/a", "te")] }, /sent more than 2 bytes/],
    [{ files: [fileOf("/../a", "text")] }, /files.0.path: it is not a plain path/],
    [{ files: [{ ...fileOf("/a", "text"), hash: "../a" }] }, /files.0.hash/],
    [{ files: [{ ...fileOf("/a", "text"), size: 2 ** 31 }] }, /the files are too large/],
    [{ links: [{ path: "/a", target: "../b" }] }, /links.0.target: it is not a plain path/],
    [{ files: [{ ...fileOf("/a", "text"), isPrivate: true }] }, /uses files.0.isPrivate, which .* does not know/],
    [{ data: [{ path: "/a", name: "app@/../../b" }] }, /data.0.name/],
    [
      {
        links: [
          { path: "/a/b/up", target: "/" },
          { path: "/a/b/up/out", target: "/" },
        ],
      },
      /EEXIST/,
    ],
  ];
  for (const [entries, pattern] of cases) {
    const { outcome, version } = await offer(t, entries);
    assert.match(outcome, pattern);
    assert.ok(!readdirSync(".").includes(version));
  }
});

test("a minion takes from its front no user, log file, listener or waiver", () => {
  const theirs = { ...frontSettings(), logFile: "/etc/log", pidFile: "/etc/pid", deployment: "development" };
  theirs.privsep.worker = { runas: { at: "", user: "root" }, skipChroot: true, skipRunas: true };
  theirs.servers = [{ at: "", name: "main", tls: true, bindings: [{ at: "", path: "/etc/socket" }] }];
  theirs.workers.count = 200;
  const domain = { at: "", pattern: "*", server: "main", clientVerifyDepth: 1, routes: [] };
  const accessLog = { at: "", path: "/etc/access" };
  const sent = readSharedSettings({
    ...theirs,
    args: [],
    isProduction: false,
    domains: [{ ...domain, accessLog, keyFile: accessLog }],
  });

  const tree = makeDirectory();
  const settings = minionSettings(defaultSettings("/own"), sent, tree, 1);
  assert.doesNotMatch(JSON.stringify(settings), /\/etc|runas/);
  assert.deepEqual(
    [settings.directory, settings.deployment, settings.workers.count],
    [`${tree}/srv`, "docker", undefined],
  );
  assert.deepEqual([settings.privsep.worker.skipChroot, settings.privsep.worker.skipRunas], [false, false]);
});

test("a front cannot have a minion run an app as root, read a file for it, or give it a directory", () => {
  const [tree, elsewhere] = [makeDirectory({ "srv/server.js": "" }), makeDirectory()].map((path) => realpathSync(path));
  const located = (path) => ({ at: "", path });
  const app = { ...newApp("shop", ""), directory: located("/srv"), runas: { at: "", user: "root" } };
  const appOn = (change) => {
    const sent = { ...sharedSettingsOf(frontSettings(), []), apps: [{ ...app, ...change }] };
    return minionSettings(defaultSettings("/own"), readSharedSettings(sent), tree, 1).apps[0];
  };
  const taken = appOn({ environmentFiles: [located("/etc/shadow")], data: [located(elsewhere)] });
  assert.deepEqual([taken.runas, taken.environmentFiles, taken.data], [undefined, [], []]);
  assert.deepEqual(taken.sandbox.unveiled, [{ ...located(elsewhere), access: "rw" }]);
  assert.throws(() => appOn({ data: [located(`${elsewhere}/new`)] }), /this minion has no/);
  symlinkSync(elsewhere, `${tree}/out`);
  assert.throws(() => appOn({ directory: located("/out") }), /leads out of the bundle/);
});

test("a seccomp rule with a negative value reaches minions", () => {
  const settings = frontSettings();
  settings.sandbox.rules.push({ syscall: "openat", test: { kind: "arg", index: 0, value: "-100" } });
  assert.deepEqual(sharedSettingsOf(settings, []).sandbox.rules, settings.sandbox.rules);
});

test("settings of the wrong shape are refused by name", () => {
  const sound = sharedSettingsOf(frontSettings(), []);
  const routes = [{ target: { kind: "filemap", directory: "/etc" } }];
  const cases = [
    [{ modules: [{ at: "", path: "/srv/../../app.ts" }] }, /modules.0.path/],
    [{ sandbox: { ...sound.sandbox, promises: ["everything"] } }, /sandbox.promises.0/],
    [{ http: { ...sound.http, bodyDiskPath: "../spool" } }, /http.bodyDiskPath/],
    [{ domains: [{ at: "", pattern: "*", server: "main", clientVerifyDepth: 1, routes }] }, /routes.0.target.kind/],
  ];
  for (const [change, pattern] of cases) assert.throws(() => readSharedSettings({ ...sound, ...change }), pattern);
});

test("a minion gets the ids that it had if they are free, and otherwise the lowest run that fits", () => {
  const members = [
    { firstId: 3, count: 2 },
    { firstId: 8, count: 1 },
  ];
  assert.deepEqual(
    [2, 3, 4].map((count) => allotIds(members, count)),
    [1, 5, 9],
  );
  assert.deepEqual(
    [6, 7].map((requested) => allotIds(members, 2, requested)),
    [6, 1],
  );
});

test("the hub drops a minion after 2 s of silence, and no sooner", async (t) => {
  const listener = net.createServer().listen(0, "127.0.0.1");
  await once(listener, "listening");
  const minion = net.connect(listener.address().port, "127.0.0.1").on("error", () => {});
  t.after(() => {
    minion.destroy();
    listener.close();
  });
  const [socket] = await once(listener, "connection");

  t.mock.timers.enable({ apis: ["setInterval"] });
  new Members().admit(socket, {});
  t.mock.timers.tick(1999);
  assert.equal(socket.destroyed, false);
  t.mock.timers.tick(1);
  assert.equal(socket.destroyed, true);
});
