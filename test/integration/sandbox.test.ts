import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, readFileSync, readlinkSync, statSync, symlinkSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { native } from "../../native/index.ts";
import { makeCertificate } from "../support/certificates.ts";
import { isRoot, needs, needsRoot, unlessHostHas } from "../support/prerequisites.ts";
import { attempt, probeApp, probeHandlers } from "../support/probes.ts";
import { descriptorsOf, statusOf, threadsOf } from "../support/processes.ts";
import { launchServer, makeDirectory, site, startServer, suiteScope } from "../support/server.ts";

const pair = await makeCertificate();
const keyFiles = { "cert/server.pem": pair.cert, "cert/key.pem": pair.key };
const withKeys = "certfile cert/server.pem\ncertkey cert/key.pem";

// Root often has no supplementary groups, and then its children would have none to drop.
if (isRoot) process.setgroups([0, 4242]);

async function listen(t) {
  const peer = net.createServer((socket) => socket.end("reached")).listen(0, "127.0.0.1");
  await once(peer, "listening");
  t.after(() => peer.close());
  return `once(net.connect(${peer.address().port}, "127.0.0.1"), "data").then(String)`;
}

describe("with no sandbox directive", () => {
  const outside = makeDirectory({ "notes.txt": "private" });
  const suite = suiteScope();
  let server;
  before(async () => {
    const files = { ...keyFiles, "cert/key.old": pair.key, "data.txt": "public", "www/a.txt": "a file" };
    const config = site({ tls: true, handlers: probeHandlers, routes: `${withKeys}\nfilemap /www/ www` });
    server = await startServer(suite, { app: probeApp, config, files });
  });

  test("ordinary work goes through with nothing denied", async () => {
    assert.equal((await server.request("/www/a.txt")).text, "a file");
    assert.deepEqual(await attempt(server, `fs.promises.readFile("data.txt", "utf8")`), { value: "public" });
    const thread = `new Worker("require('node:worker_threads').parentPort.postMessage(6 * 7)", { eval: true })`;
    assert.deepEqual(await attempt(server, `once(${thread}, "message")`), { value: [42] });
    assert.deepEqual(
      server.logs.filter(({ msg }) => msg.includes("denied")),
      [],
    );
  });

  test("every thread of every child is filtered and has no privileges", () => {
    assert.equal(server.children().length, 2);
    for (const thread of server.children().flatMap(threadsOf)) {
      assert.deepEqual([thread.Seccomp, thread.NoNewPrivs, BigInt(`0x${thread.CapPrm}`)], ["2", "1", 0n]);
    }
  });

  test("children leave root for a user each, and hold no io_uring", needsRoot, () => {
    const users = server.children().map((pid) => [...new Set(threadsOf(pid).flatMap(({ Uid }) => Uid.split("\t")))]);
    assert.deepEqual(users.sort(), [["65001"], ["65002"]]);
    assert.doesNotMatch(server.children().flatMap(descriptorsOf).join(), /io_uring|seccomp notify|key\.pem/);
  });

  test("children leave root's group, and keep none of its supplementary groups", needsRoot, () => {
    assert.equal(statusOf(server.pid).Groups.trim(), "0 4242");
    for (const [role, gid] of Object.entries({ worker: "65001", keymgr: "65002" })) {
      for (const { Gid, Groups } of threadsOf(server.children(role)[0])) {
        assert.deepEqual([Gid.split("\t"), Groups.trim()], [[gid, gid, gid, gid], ""], role);
      }
    }
  });

  test("a key beside the application cannot be read, nor an old one beside that", async () => {
    assert.deepEqual(await attempt(server, `fs.readFileSync("cert/key.pem")`), { error: "EACCES" });
    assert.deepEqual(await attempt(server, `fs.promises.readFile("cert/key.old")`), { error: "EACCES" });
    await server.waitForLog(/denied reading ".*cert\/key.pem"; it holds a key/);
  });

  test("other files cannot be read, and none can be written", async () => {
    assert.deepEqual(await attempt(server, `fs.readFileSync("${outside}/notes.txt")`), { error: "EACCES" });
    assert.deepEqual(await attempt(server, `fs.writeFileSync("/tmp/redoubt-escape", "")`), { error: "EPERM" });
    await server.waitForLog(/denied writing "\/tmp\/redoubt-escape"; /);
  });

  test("keymgr's memory and the parent's environment are closed", async () => {
    const [keymgr] = server.children("keymgr");
    for (const path of [`/proc/${keymgr}/mem`, `/proc/${server.pid}/environ`, `/proc/${server.pid}/cwd/cert/key.pem`]) {
      assert.deepEqual(await attempt(server, `fs.readFileSync("${path}")`), { error: "EACCES" }, path);
    }
  });

  test("executing, connecting and signalling fail, and the log names the directive", async (t) => {
    assert.deepEqual(await attempt(server, `child_process.execFileSync("/bin/true")`), { error: "EPERM" });
    await server.waitForLog(/denied .*execve.*: pledge proc exec$/);
    assert.deepEqual(await attempt(server, await listen(t)), { error: "EPERM" });
    await server.waitForLog(/denied socket .*: outbound HOST PORT$/);
    assert.deepEqual(await attempt(server, `process.kill(process.ppid, "SIGTERM")`), { error: "EPERM" });
    assert.equal((await server.waitForLog(/denied kill/)).process, "worker 1");
    assert.equal((await server.request("/hello")).text, "hello");
  });
});

test("the sandbox is complete before the application's first line", async (t) => {
  const app = `
    import fs from "node:fs";
    const status = fs.readFileSync("/proc/self/status", "utf8");
    const outcome = (action) => { try { action(); } catch (error) { return error.code; } };
    const seen = { key: outcome(() => fs.readFileSync("cert/key.pem")), kill: outcome(() => process.kill(process.ppid, 0)) };
    export const early = () => ({ ...seen, capabilities: /CapPrm:\\s*(\\w+)/.exec(status)[1] });`;
  const preload = join(
    makeDirectory({ "preload.cjs": "if (/worker/.test(process.title)) process.exit(9);" }),
    "preload.cjs",
  );
  // With -r the worker keeps the key owner's user, so that only Landlock stands between the two.
  const server = await startServer(t, {
    app,
    config: site({ tls: true, handlers: ["early"], routes: withKeys }),
    files: keyFiles,
    args: ["-r"],
    env: { NODE_OPTIONS: `--require ${preload}` },
  });
  assert.deepEqual((await server.request("/early")).json(), {
    key: "EACCES",
    kill: "EPERM",
    capabilities: "0".repeat(16),
  });
  for (const thread of server.children().flatMap(threadsOf)) assert.equal(BigInt(`0x${thread.CapPrm}`), 0n);
  if (isRoot) await server.waitForLog(/running without user switch: children stay root/);

  // A change of user closes a process by itself, so only here does it show whether keymgr does so too.
  await t.test("keymgr is not dumpable: its own user cannot look into it", needs("setpriv"), () => {
    const withoutCapabilities = isRoot ? ["--bounding-set=-all", "--inh-caps=-all"] : ["--no-new-privs"];
    const lookInto = (role) =>
      spawnSync("setpriv", [...withoutCapabilities, "cat", `/proc/${server.children(role)[0]}/maps`], {
        encoding: "utf8",
        env: { ...process.env, LC_ALL: "C" },
      });
    assert.match(lookInto("worker").stdout, /\[stack\]/);
    assert.match(lookInto("keymgr").stderr, /maps: Permission denied/);
  });
});

test("pledge and unveil widen the sandbox by what they name and no more", async (t) => {
  const shared = makeDirectory({ "read/a.txt": "read me", "write/.keep": "", "other.txt": "" });
  chmodSync(join(shared, "write"), 0o777);
  chmodSync(join(shared, "read"), 0o777);
  const global = `pledge inet\npledge proc exec\nunveil ${shared}/read r\nunveil ${shared}/write rw`;
  const config = site({ tls: true, handlers: probeHandlers, routes: withKeys, global });
  const server = await startServer(t, { app: probeApp, config, files: keyFiles });

  assert.deepEqual(await attempt(server, await listen(t)), { value: "reached" });
  assert.deepEqual(await attempt(server, `fs.readFileSync("${shared}/read/a.txt", "utf8")`), { value: "read me" });
  await attempt(server, `fs.writeFileSync("${shared}/write/b.txt", "written")`);
  assert.equal(readFileSync(`${shared}/write/b.txt`, "utf8"), "written");
  assert.deepEqual(await attempt(server, `fs.writeFileSync("${shared}/read/b.txt", "")`), { error: "EACCES" });
  assert.deepEqual(await attempt(server, `fs.readFileSync("${shared}/other.txt")`), { error: "EACCES" });

  const run = (command) =>
    attempt(server, `child_process.spawnSync("/bin/sh", ["-c", "${command} 2>&1"]).stdout.toString()`);
  assert.deepEqual(await run("echo hi"), { value: "hi\n" });
  assert.match((await run("cat cert/key.pem")).value, /Permission denied/);
  assert.deepEqual(await attempt(server, `process.kill(process.ppid, 0)`), { error: "EPERM" });

  // With pledge proc seccomp lets kill through, and the kernel lets a user signal all of its own processes.
  const needsScopes = unlessHostHas(native.landlockVersion() >= 6, "needs Linux 6.12, for Landlock's scopes");
  await t.test("a worker can signal what it has started, but no other process of its user", needsScopes, async () => {
    const { Uid, Gid } = statusOf(server.children("worker")[0]);
    const outsider = spawn("sleep", ["600"], { uid: Number.parseInt(Uid, 10), gid: Number.parseInt(Gid, 10) });
    t.after(() => outsider.kill());
    await once(outsider, "spawn");
    assert.deepEqual(await attempt(server, `process.kill(${outsider.pid}, "SIGTERM")`), { error: "EPERM" });
    const own = `process.kill(child_process.spawn("/bin/sleep", ["600"]).pid, "SIGTERM")`;
    assert.deepEqual(await attempt(server, own), { value: true });
  });
});

test("seccomp rules go by argument, flag and mask, and the first that matches wins", async (t) => {
  const global = `
    seccomp allow_arg umask 0 0077
    seccomp deny_flag umask 0 0070 EDOM
    seccomp deny_arg getpriority 1 1
    seccomp deny_flag getpriority 1 0x6 EXDEV
    seccomp deny_mask getpriority 1 0x18 ENOSPC
    seccomp deny_arg socket 0 10 EAFNOSUPPORT
    seccomp allow socket connect
    seccomp deny chdir 30`;
  const server = await startServer(t, { app: probeApp, config: site({ handlers: probeHandlers, global }) });
  const priority = async (pid) =>
    (
      await attempt(
        server,
        `try { process.getBuiltinModule("os").getPriority(${pid}) } catch (error) { error.info.code }`,
      )
    ).value;

  assert.deepEqual([await priority(1), await priority(7), await priority(16)], ["EACCES", "EXDEV", "ENOSPC"]);
  // No rule matches this one, and no process has so high an id.
  assert.equal(await priority(2 ** 30), "ESRCH");
  assert.deepEqual(
    await attempt(server, `process.umask(0o77), process.umask(0o7), process.umask(0o70), process.umask(0o7)`),
    { value: 0o7 },
  );
  assert.deepEqual(await attempt(server, `process.chdir("/")`), { error: "EROFS" });
  assert.deepEqual(await attempt(server, await listen(t)), { value: "reached" });
  assert.deepEqual(await attempt(server, `once(net.connect(1, "::1"), "connect")`), { error: "EAFNOSUPPORT" });
});

test("seccomp_tracing logs an unmatched call and lets it through", async (t) => {
  const server = await startServer(t, {
    app: probeApp,
    config: site({ handlers: probeHandlers, global: "seccomp_tracing yes" }),
  });
  assert.deepEqual(await attempt(server, await listen(t)), { value: "reached" });
  await server.waitForLog(/traced connect/);
  await server.waitForLog(/running without seccomp/);
});

describe("in a chroot", needsRoot, () => {
  const config = (load) =>
    site({
      tls: true,
      load,
      handlers: probeHandlers,
      routes: `${withKeys}\nfilemap /www/ /www`,
      global: "privsep worker {\n root jail\n runas nobody\n}\nprivsep keymgr {\n runas 4321\n}\npledge inet",
    });
  /** Code outside the root has a path of its own, by which the parent lends files. */
  const readBesideApp = (server, name) =>
    attempt(server, `fs.readFileSync(new URL("${name}", new Error().stack.match(/file:.*app.ts/)[0]))`);
  const jail = { "jail/cert/server.pem": pair.cert, "jail/cert/key.pem": pair.key, "jail/www/a.txt": "a file" };

  test("code outside the root loads, lazily too, from beneath a directory that only root may enter", async (t) => {
    const directory = makeDirectory({
      ...jail,
      "code/app.ts": probeApp,
      "code/lazy.ts": `import answer from "library"; export default answer as number;`,
      "code/common.cjs": `module.exports = typeof require("redoubt").reply;`,
      "code/node_modules/library/index.js": `module.exports = require("linked");`,
      "workspace/linked/index.js": "module.exports = 42;",
      "workspace/linked/package.json": "{}",
      "code/closed.json": "{}",
      "secret.txt": "outside",
    });
    chmodSync(join(directory, "code/closed.json"), 0o600);
    symlinkSync("../jail/cert/key.pem", join(directory, "code/key-link"));
    symlinkSync("../../workspace/linked", join(directory, "code/node_modules/linked"));
    chmodSync(directory, 0o700);
    const server = await startServer(t, { directory, config: config("code/app.ts"), env: { TZ: "Asia/Tokyo" } });

    const [worker] = server.children("worker");
    assert.equal(readlinkSync(`/proc/${worker}/root`), join(directory, "jail"));
    assert.deepEqual(
      [worker, ...server.children("keymgr")].map((pid) => threadsOf(pid)[0].Uid.split("\t")[0]),
      ["65534", "4321"],
    );
    assert.equal((await server.request("/www/a.txt")).text, "a file");
    assert.deepEqual(await attempt(server, `import("./lazy.ts").then((lazy) => lazy.default)`), { value: 42 });
    assert.deepEqual(await attempt(server, `import("./common.cjs").then((lazy) => lazy.default)`), {
      value: "function",
    });
    assert.deepEqual(await attempt(server, `dns.lookup("localhost", 4)`), {
      value: { address: "127.0.0.1", family: 4 },
    });
    assert.deepEqual(await attempt(server, `new Date(0).getHours()`), { value: 9 });
    assert.deepEqual(await attempt(server, `process.getBuiltinModule("tls").rootCertificates.length > 50`), {
      value: true,
    });
    assert.deepEqual(await attempt(server, `process.memoryUsage().rss > 1e6`), { value: true });

    const beside = (name) => readBesideApp(server, name);
    assert.equal((await beside("lazy.ts")).value.type, "Buffer");
    assert.deepEqual(await beside("closed.json"), { error: "ENOENT" });
    await server.waitForLog(/user 65534 may not read .*closed.json/);
    for (const name of ["key-link", "../jail/cert/key.pem", "../secret.txt"])
      assert.deepEqual(await beside(name), { error: "ENOENT" });
    assert.deepEqual(await attempt(server, `fs.readFileSync("/cert/key.pem")`), { error: "EACCES" });
  });

  test("the parent lends no key that lies among the code, though any user may read its file", async (t) => {
    const server = await startServer(t, {
      app: probeApp,
      files: { ...keyFiles, "cert/key.old": pair.key, "data.txt": "public", "jail/.keep": "" },
      config: site({
        tls: true,
        handlers: probeHandlers,
        routes: withKeys,
        global: "privsep worker {\n root jail\n}\nprivsep keymgr {\n root .\n}",
      }),
    });
    assert.equal(String(Buffer.from((await readBesideApp(server, "data.txt")).value)), "public");
    for (const name of ["cert/key.pem", "cert/key.old"]) {
      assert.deepEqual(await readBesideApp(server, name), { error: "ENOENT" }, name);
    }
  });

  test("code inside the root loads from there, and -n leaves the root a working directory", async (t) => {
    const files = { ...jail, "jail/app.ts": probeApp };
    const jailed = await startServer(t, { files, config: config("jail/app.ts") });
    assert.deepEqual(await attempt(jailed, `[process.cwd(), fs.existsSync("/etc/passwd")]`), { value: ["/", false] });
    const free = await startServer(t, { files, config: config("jail/app.ts"), args: ["-n"] });
    assert.deepEqual(await attempt(free, `process.cwd()`), { value: free.path("jail") });
  });
});

describe("on a host that cannot chroot", { ...needsRoot, ...needs("setpriv") }, () => {
  const options = (deployment) => ({
    app: probeApp,
    files: { "jail/.keep": "" },
    config: site({ handlers: ["hello"], global: `deployment ${deployment}\nprivsep worker {\n root jail\n}` }),
    wrapper: ["setpriv", "--bounding-set=-sys_chroot"],
  });

  test("the layer is named in a warning", async (t) => {
    const server = await startServer(t, options("docker"));
    assert.equal((await server.waitForLog(/running without chroot/)).level, 40);
  });

  test("production refuses to start", async (t) => {
    const server = launchServer(t, options("production"));
    assert.equal((await server.exited()).status, 1);
    assert.match(server.stderr, /production needs every sandbox layer.* chroot/);
  });

  test("development asks for neither chroot nor another user", async (t) => {
    const server = await startServer(t, options("dev"));
    assert.equal(statSync(`/proc/${server.children("worker")[0]}/task`).uid, 0);
    assert.doesNotMatch(server.transcript, /without chroot/);
  });
});
