// Deployments that repoint a link and reload, and the other ways in which a server is started and reached.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chownSync, existsSync, mkdirSync, readFileSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { acmeSite, servedChain, whenServing } from "../support/acme.ts";
import { connectTls, request } from "../support/client.ts";
import { MockCa } from "../support/mock-ca.ts";
import { needs, needsRoot } from "../support/prerequisites.ts";
import { probeApp } from "../support/probes.ts";
import { isAlive } from "../support/processes.ts";
import { launch, shellEnvironment, succeed } from "../support/programs.ts";
import { makeDirectory, redoubt, runCommand, site, startServer, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

const appOf = (number) => `
  import { readFileSync } from "node:fs";
  export const release = () => "${number}";
  export function read(req) {
    try { return readFileSync(req.query); } catch (error) { return error.code; }
  }`;

/** Releases 1 to 3, each with `run` as a link to a shared directory, and `current` leading to the first. */
function makeReleases({ global = "", tls = true } = {}) {
  const root = makeDirectory({ "shared/.keep": "" });
  for (const number of [1, 2, 3]) {
    const directory = join(root, "releases", String(number));
    writeFiles(directory, {
      "app.ts": appOf(number),
      "public/file.txt": `file ${number}`,
      "redoubt.conf": site({ handlers: ["release", "read"], routes: "filemap /files/ public", tls, global }),
    });
    symlinkSync("../../shared", join(directory, "run"));
  }
  const current = join(root, "current");
  const repoint = (number) => {
    symlinkSync(`releases/${number}`, `${current}.new`);
    renameSync(`${current}.new`, current);
  };
  repoint(1);
  return { root, current, repoint };
}

const releaseOf = async (server) => (await server.request("/release")).text;

async function fingerprintOf(server) {
  const socket = await connectTls(server.port());
  const { fingerprint256 } = socket.getPeerX509Certificate();
  socket.destroy();
  return fingerprint256;
}

test("a reload follows $PWD to the new release, and keys, the pid file and sockets go along", async (t) => {
  const global = "pidfile run/pid\nserver local {\n unix run/socket\n tls no\n}\ndomain * {\n attach local\n}";
  const { root, current, repoint } = makeReleases({ global });
  // With -r, only the sandbox keeps a worker from the keys.
  const server = await startServer(t, { directory: current, env: { PWD: current }, args: ["-r"] });
  const fingerprint = await fingerprintOf(server);
  const [key] = execFileSync("sh", ["-c", "grep -rl PRIVATE .keymgr"], { cwd: current, encoding: "utf8" }).split("\n");

  repoint(2);
  const since = server.logs.length;
  process.kill(server.children("worker")[0], "SIGKILL");
  await server.waitForLog(/is serving again/, since);
  assert.equal(await releaseOf(server), "1");

  await succeed([redoubt, "reload", "-c", join(current, "redoubt.conf")]);
  assert.equal(await releaseOf(server), "2");
  assert.equal((await server.request("/files/file.txt")).text, "file 2");
  assert.equal(await fingerprintOf(server), fingerprint);
  assert.equal((await server.request(`/read?${join(root, "releases/2", key)}`)).text, "EACCES");
  assert.equal(existsSync(join(root, "releases/1/.keymgr")), false);
  assert.equal(readFileSync(join(root, "shared/pid"), "utf8"), `${server.pid}\n`);
  assert.ok(existsSync(join(root, "shared/socket")));

  // The directory that the server started in is pruned, and a broken release is rolled back.
  rmSync(join(root, "releases/1"), { recursive: true });
  writeFiles(root, { "releases/3/app.ts": "broken(" });
  repoint(3);
  await assert.rejects(server.reload(), /cannot load/);
  repoint(2);
  rmSync(join(root, "releases/3"), { recursive: true });
  process.kill(server.children("keymgr")[0], "SIGKILL");
  await server.waitForLog(/^certificates reloaded$/, server.logs.length);
  assert.equal(await fingerprintOf(server), fingerprint);
  await succeed([redoubt, "-C", current, "reload"]);
  assert.equal(await releaseOf(server), "2");

  // A copied release brings a store of its own, and the one in use wins.
  execFileSync("cp", ["-a", "2", "4"], { cwd: join(root, "releases") });
  writeFiles(root, { "releases/4/app.ts": appOf(4), [`releases/4/${key}`]: "stale" });
  repoint(4);
  await server.reload();
  assert.equal(await releaseOf(server), "4");
  await server.stop();
  assert.equal(await fingerprintOf(await startServer(t, { directory: current, args: ["-r"] })), fingerprint);
});

for (const [store, global] of [
  [".keymgr", ""],
  ["keys", "privsep keymgr {\n root keys\n}"],
]) {
  test(`ACME's account and certificates move to the new release, from ${store}`, async (t) => {
    const ca = await MockCa.start(t);
    const { root, current, repoint } = makeReleases();
    const filesWith = (names) => ({
      "app.ts": probeApp,
      "ca.pem": ca.ca,
      "keys/.keep": "",
      "redoubt.conf": acmeSite(ca, names, { global }),
    });
    writeFiles(join(root, "releases/1"), filesWith(["a.test"]));
    writeFiles(join(root, "releases/2"), filesWith(["a.test", "b.test"]));
    const server = await startServer(t, { directory: current, env: { PWD: current } });
    await server.waitForLog(/^keymgr's store follows the link \S+current on a reload, but not on a restart/);
    await whenServing(server, "a.test");
    const state = async () => [
      (await servedChain(server, "a.test"))[0].serialNumber,
      readFileSync(join(current, store, "account-key.pem"), "utf8"),
    ];
    const before = await state();

    repoint(2);
    await server.reload();
    rmSync(join(root, "releases/1"), { recursive: true });
    await whenServing(server, "b.test");
    assert.deepEqual(await state(), before);
    for (const name of ["a.test", "b.test"]) assert.ok(existsSync(join(current, store, "certificates", name)));
    assert.equal(server.logs.filter(({ msg }) => msg === "serving the new certificate of a.test").length, 1);
  });
}

test("a store is not moved to where workers can read it", async (t) => {
  const { root, current, repoint } = makeReleases({ global: "unveil .. r" });
  const server = await startServer(t, { directory: root, source: ["-C", "current", "-c", "redoubt.conf"] });
  repoint(2);
  await assert.rejects(server.reload(), /cannot move keymgr's store from .*: workers can read .*releases; keep it/);
  assert.equal(await releaseOf(server), "1");
  assert.equal(existsSync(join(current, ".keymgr")), false);
});

test("a relative -C works for a daemon and the other commands, and a wrong $PWD is ignored", async (t) => {
  const { root, repoint } = makeReleases({ tls: false });
  const run = (...args) => succeed([redoubt, ...args], { cwd: root, env: { PWD: join(root, "releases") } });
  assert.match(await run("check", "-Ccurrent", "-c", "redoubt.conf"), /is valid/);
  const pid = Number(/pid (\d+)/.exec(await run("-dC", "current", "-c", "redoubt.conf"))[1]);
  t.after(() => process.kill(pid));
  repoint(2);
  await run("reload", "--directory=current");
  const { file, listeners } = JSON.parse(await run("status", "--json", "-C", "current", "-c", "redoubt.conf"));
  assert.equal(file, join(root, "releases/2/redoubt.conf"));
  assert.equal((await request(listeners[0], { path: "/release" })).text, "2");
  assert.equal(readFileSync(join(root, "current/redoubt.pid"), "utf8"), `${pid}\n`);

  const failureOf = async (...args) => (await runCommand(args, { cwd: root })).stderr;
  assert.match(await failureOf("reload", "-C", "releases/3"), /no server in \S+releases\/3 answers/);
  assert.match(await failureOf("run", "-C", "absent\u202e\u009b"), /cannot enter absent\\u\{202e\}\\x9b: no such file/);
});

for (const start of ["exec redoubt run -c redoubt.conf", "redoubt run -c redoubt.conf; true"]) {
  test(`SIGHUP to npm leaves no server behind: ${start}`, needs("npm"), async (t) => {
    const cwd = makeDirectory({
      "package.json": JSON.stringify({ scripts: { start } }),
      "redoubt.conf": site({ load: "", global: "pidfile pid" }),
    });
    const env = { PATH: `${dirname(redoubt)}:${shellEnvironment.PATH}`, npm_config_update_notifier: "false" };
    const npm = launch(t, ["npm", "start"], { cwd, env });
    await npm.listening();
    const pid = Number(readFileSync(join(cwd, "pid"), "utf8"));
    t.after(() => isAlive(pid) && process.kill(pid, "SIGKILL"));
    process.kill(npm.pid, "SIGHUP");
    await until(() => !isAlive(pid), "the server to stop");
    await npm.waitFor(/stopping: npm, which started it, has ended/);
  });
}

test("reload passes over socket directories that it may not list", { ...needsRoot, ...needs("setpriv") }, async (t) => {
  const server = await startServer(t, { config: site({ load: "" }) });
  const foreign = "/dev/shm/redoubt-54322";
  mkdirSync(foreign, { mode: 0o700, recursive: true });
  t.after(() => rmSync(foreign, { recursive: true }));
  chownSync(foreign, 54_322, 54_322);
  await succeed(["setpriv", "--bounding-set=-dac_override,-dac_read_search", redoubt, "reload", "-p", `${server.pid}`]);
});
