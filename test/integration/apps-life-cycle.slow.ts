import assert from "node:assert/strict";
import { chmodSync, existsSync, linkSync, mkdirSync, readdirSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { appBlock, inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { startUpstream } from "../support/arrangements.ts";
import { applyLoad, keepAliveAgent } from "../support/client.ts";
import { findProgram, needs, needsRoot } from "../support/prerequisites.ts";
import { isAlive, statusOf } from "../support/processes.ts";
import { launchServer, makeDirectory, runCommand, startServer, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

const reload = (server, ...flags) => runCommand(["reload", "-p", String(server.pid), ...flags]);
const answerOf = async (server, name) => (await server.request(`/${name}/`)).text;
const pidOf = async (server, name) => Number((await answerOf(server, name)).split(" ")[1]);
const BROKEN = `console.log("connecting"); throw new Error("the database is gone");`;

/** Each request takes a moment, so some are under way at any change. */
function slowApp(label, more = "") {
  return `
    const server = require("node:http").createServer((req, res) => {
      req.resume().on("end", () => setTimeout(() => res.end("${label} " + process.pid), 40));
    }).listen(8080);
    ${more}`;
}

function load(t, server) {
  const agents = [false, keepAliveAgent(t, server.url())];
  return applyLoad(6, async (number, client) => {
    const options = number % 2 === 0 ? { method: "POST", body: "x".repeat(5000) } : {};
    const { status, text } = await server.request("/shop/", { agent: client === 0 && agents[1], ...options });
    assert.equal(status, 200);
    return text;
  });
}

async function servesAfter(stop, label) {
  await until(() => stop.results.at(-1)?.startsWith(label) || stop.failures.length > 0, `an answer from ${label}`);
  assert.deepEqual(stop.failures, []);
}

test("reloads fail no request, and the old process gets SIGTERM only once it has drained", async (t) => {
  const farewell = `process.on("SIGTERM", () => { console.log("closing " + process.pid); process.exit(); });`;
  const config = siteWithApps({ shop: "" }).replace("workers 1", "workers 2");
  const server = await startServer(t, { config, files: { "shop/server.js": slowApp("v0", farewell) } });
  const stop = load(t, server);
  await servesAfter(stop, "v0");
  for (const [label, flags] of [
    ["v1", []],
    ["v2", ["--app", "shop"]],
  ]) {
    const [old] = server.children("app shop");
    const workers = server.children("worker");
    server.write({ "shop/server.js": slowApp(label, farewell) });
    assert.equal((await reload(server, ...flags)).status, 0);
    assert.match(await answerOf(server, "shop"), new RegExp(`^${label} `));
    await server.waitForLog(new RegExp(`^closing ${old}$`));
    await until(() => !isAlive(old), "the old process to end");
    await servesAfter(stop, label);
    if (flags.length > 0) assert.ok(server.children("worker").every((pid) => workers.includes(pid)));
  }
  assert.deepEqual((await stop()).failures, []);

  const last = await pidOf(server, "shop");
  assert.deepEqual(await server.stop(), { status: 0, signal: null });
  await server.waitForLog(new RegExp(`^closing ${last}$`));
});

test("--keep-apps keeps those that run, starts new ones and stops those that are gone", async (t) => {
  const files = Object.fromEntries(["shop", "old", "new"].map((name) => [`${name}/server.js`, obedientApp(name)]));
  const server = await startServer(t, { config: siteWithApps({ shop: "", old: "" }), files });
  const [shop, old] = [await pidOf(server, "shop"), await pidOf(server, "old")];
  const temporary = await inApp(server, "old", () => process.env.TMPDIR);
  server.write({ "redoubt.conf": siteWithApps({ shop: "", new: "" }) });
  assert.equal((await reload(server, "--keep-apps")).status, 0);
  assert.equal(await pidOf(server, "shop"), shop);
  assert.match(await answerOf(server, "new"), /^new /);
  await until(() => !isAlive(old) && !existsSync(temporary), "the removed app and its files to go");
  assert.match((await reload(server, "--app", "shp")).stderr, /no app is named "shp".*"shop"/);
});

test("a temporary directory goes with its process: after a crash, a reload, an upgrade and a stop", async (t) => {
  const server = await startServer(t, {
    config: siteWithApps({ shop: "" }),
    files: { "shop/server.js": obedientApp() },
  });
  const fill = () => require("node:fs").mkdirSync(`${process.env.TMPDIR}/a/b`, { recursive: true });
  const present = () => readdirSync(server.temporary).filter((name) => name.startsWith("redoubt-app-"));
  for (const change of [
    async () => process.kill(await pidOf(server, "shop"), "SIGKILL"),
    () => server.reload(),
    async () => assert.equal((await runCommand(["upgrade", "--pid", String(server.pid)])).status, 0),
  ]) {
    assert.ok((await inApp(server, "shop", fill)).startsWith(server.temporary));
    const [old] = present();
    await change();
    await until(() => present().length === 1 && present()[0] !== old, "only the successor's to be left");
  }
  await server.stop();
  assert.deepEqual(present(), []);
});

test("a hung egress process is replaced, and a connection that waited for it is not left hanging", async (t) => {
  const peer = await startUpstream(t, (_req, res) => res.end("peer"));
  const config = siteWithApps(
    { shop: `outbound 127.0.0.1 ${new URL(peer).port}` },
    { global: "worker_stall_timeout 2" },
  );
  const server = await startServer(t, { config, files: { "shop/server.js": obedientApp() } });
  const visit = () => inApp(server, "shop", async (url) => (await fetch(url)).text(), peer);
  const [egress] = server.children("egress");
  process.kill(egress, "SIGSTOP");
  const waiting = visit();
  await server.waitForLog(new RegExp(`^egress shop \\(pid ${egress}\\) has been stuck for 2 s`));
  await server.waitForLog(/^egress shop is serving again/);
  assert.match(await waiting, /^peer$|ECONNREFUSED/);
  assert.equal(await visit(), "peer");
});

test("a kept app is replaced if it could read what has become another's", async (t) => {
  const files = { "shop/server.js": obedientApp(), "shop/admin/server.js": obedientApp() };
  const server = await startServer(t, { config: siteWithApps({ shop: "" }), files });
  const read = () => inApp(server, "shop", () => require("node:fs").readFileSync("admin/server.js").length > 0);
  assert.equal(await read(), true);
  server.write({
    "redoubt.conf": siteWithApps({ shop: "" }, { global: "app admin {\n directory shop/admin\n run server.js\n}" }),
  });
  assert.equal((await reload(server, "--keep-apps")).status, 0);
  assert.equal(await read(), "failed: EACCES");
});

test("after a failed start the old process serves on, and reload prints the last lines", async (t) => {
  const config = siteWithApps({ shop: "", other: "" });
  const server = await startServer(t, {
    config,
    files: { "shop/server.js": obedientApp(), "other/server.js": obedientApp() },
  });
  const before = server.children("app").sort();
  server.write({ "shop/server.js": BROKEN });
  for (const flags of [[], ["--app", "shop"]]) {
    const { status, stderr } = await reload(server, ...flags);
    assert.equal(status, 1);
    assert.match(stderr, /app shop did not start: it exited with status 1 before it listened/);
    assert.match(stderr, /\n +connecting\n[^$]*the database is gone/);
    assert.deepEqual(server.children("app").sort(), before);
    assert.ok(before.includes(await pidOf(server, "shop")));
  }
});

test("with overlap no, two never run at once, requests wait, and a failure brings the old settings back", async (t) => {
  const exclusive = `const fs = require("node:fs");
    if (process.env.BROKEN) process.exit(3);
    fs.writeFileSync("state/lock", "", { flag: "wx" });
    process.on("SIGTERM", () => setTimeout(() => { fs.rmSync("state/lock"); process.exit(); }, 200));`;
  const config = (more = "") => siteWithApps({ shop: `overlap no\n data state\n ${more}` });
  const server = await startServer(t, { config: config(), files: { "shop/server.js": exclusive + slowApp("v0") } });
  const stop = load(t, server);
  await servesAfter(stop, "v0");
  for (const [label, flags] of [
    ["v1", []],
    ["v2", ["--app", "shop"]],
  ]) {
    server.write({ "shop/server.js": exclusive + slowApp(label) });
    assert.deepEqual(await reload(server, ...flags).then(({ status, stderr }) => [status, stderr]), [0, ""]);
    await servesAfter(stop, label);
  }
  server.write({ "redoubt.conf": config("env BROKEN 1") });
  assert.match((await reload(server)).stderr, /it exited with status 3/);
  await servesAfter(stop, await answerOf(server, "shop"));
  assert.deepEqual((await stop()).failures, []);
});

test("with overlap no, an endless event stream does not hold a reload up", async (t) => {
  const streaming = `require("node:http").createServer((req, res) => res.write("data: " + process.pid + "\\n\\n")).listen(3000);`;
  const config = siteWithApps({ shop: "overlap no" }, { global: "worker_drain_timeout 10min" });
  const server = await startServer(t, { config, files: { "shop/server.js": streaming } });
  const stream = await fetch(server.url("/shop/"), { headers: { accept: "text/event-stream" } });
  const ended = stream.text().catch(() => {});
  assert.equal((await reload(server, "--app", "shop")).status, 0);
  await ended;
});

test("a dead app restarts with back-off, and the other sites go on", async (t) => {
  const config = siteWithApps({ shop: "", other: "" }, { routes: "readiness /ready\n metrics /metrics" });
  const server = await startServer(t, {
    config,
    files: { "shop/server.js": obedientApp("v0"), "other/server.js": obedientApp("other") },
  });
  const orphan = await inApp(
    server,
    "shop",
    () => require("node:child_process").spawn("node", ["-e", "setInterval(() => {}, 1000)"], { detached: true }).pid,
  );
  const first = await pidOf(server, "shop");
  process.kill(first, "SIGKILL");
  await server.waitForLog(/^app shop \(pid \d+\) was killed by SIGKILL; restarting it in 50 ms$/);
  const second = await pidOf(server, "shop");
  assert.ok(second > 0 && second !== first);
  assert.equal(isAlive(orphan), false);

  server.write({ "shop/server.js": BROKEN });
  process.kill(second, "SIGKILL");
  await server.waitForLog(/^app shop did not start: .*restarting it in (400|800) ms$/);
  assert.equal((await server.request("/shop/")).status, 503);
  assert.match(await answerOf(server, "other"), /^other /);
  const readiness = await server.request("/ready");
  assert.deepEqual([readiness.status, /an app is not running/.test(readiness.text)], [503, true]);
  assert.match((await server.request("/metrics")).text, /^redoubt_app_deaths_total\{app="shop"\} 2$/m);

  server.write({ "shop/server.js": obedientApp("v1") });
  await until(async () => (await answerOf(server, "shop")).startsWith("v1"), "the app to come back");
  assert.equal((await server.request("/ready")).status, 200);
});

test("the error for a failed start ends with what the sandbox denied, however much the app printed", async (t) => {
  const app = `try { require("node:fs").mkdirSync("uploads"); } finally { console.error("a line\\n".repeat(30)); }`;
  const server = launchServer(t, { config: siteWithApps({ shop: "" }), files: { "shop/server.js": app } });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.stderr, /did not start[^$]*\n +the sandbox denied writing .*add: data uploads.*\n$/);
});

test("an app that fails at the start ends a server that has nothing else, and no other", async (t) => {
  const files = { "shop/server.js": BROKEN, "other/server.js": obedientApp("other") };
  const alone = launchServer(t, { config: siteWithApps({ shop: "" }), files });
  assert.equal((await alone.exited()).status, 1);
  assert.match(alone.stderr, /app shop did not start[^$]*the database is gone/);

  const server = await startServer(t, { config: siteWithApps({ shop: "", other: "" }), files });
  assert.match(await answerOf(server, "other"), /^other /);
  server.write({ "shop/server.js": obedientApp("mended") });
  await until(async () => (await answerOf(server, "shop")).startsWith("mended"), "the app to start");
});

test("an app that never listens, or ignores SIGTERM, is ended in time", async (t) => {
  const config = siteWithApps({ shop: "" }, { global: "worker_stop_timeout 1" });
  const stubborn = obedientApp("", `process.on("SIGTERM", () => {});`);
  const server = await startServer(t, { config, files: { "shop/server.js": stubborn } });
  server.write({
    "shop/server.js": "setInterval(() => {}, 1000);",
    "redoubt.conf": `worker_start_timeout 3\n${config}`,
  });
  assert.match((await reload(server, "--app", "shop")).stderr, /it did not listen within 3 s/);
  const pid = await pidOf(server, "shop");
  assert.equal((await server.stop()).status, 0);
  await server.waitForLog(/being killed, as it has not ended/);
  assert.equal(isAlive(pid), false);
});

test("memory_max replaces an instance without failing a request, and counts its children", async (t) => {
  const config = siteWithApps({ shop: "memory_max 200m" });
  const server = await startServer(t, { config, files: { "shop/server.js": obedientApp("shop") } });
  const first = await pidOf(server, "shop");
  const stop = applyLoad(3, async () => assert.equal((await server.request("/shop/")).status, 200));
  await inApp(server, "shop", () => {
    require("node:child_process").spawn("node", [
      "-e",
      "globalThis.held = Buffer.alloc(250e6, 1); setInterval(() => {}, 1000)",
    ]);
  });
  await server.waitForLog(/^app shop \(pid \d+\) uses .* more than memory_max/);
  await until(() => !isAlive(first), "the old instance to end");
  assert.deepEqual((await stop()).failures, []);

  server.write({ "shop/server.js": `globalThis.held = Buffer.alloc(250e6, 1); ${obedientApp()}` });
  assert.match((await reload(server)).stderr, /app shop needs .* to start, and memory_max is 200/);
});

test("with several instances, clients are spread and each stays with one", async (t) => {
  const config = siteWithApps({ shop: "instances 3" }).replace("workers 1", "workers 2");
  const server = await startServer(t, { config, files: { "shop/server.js": obedientApp() } });
  const survey = () =>
    Promise.all(
      Array.from(
        { length: 24 },
        async (_, index) => (await server.request("/shop/", { localAddress: `127.0.0.${index + 1}` })).text,
      ),
    );
  const first = await survey();
  assert.equal(new Set(first).size, 3);
  assert.deepEqual(await survey(), first);

  process.kill(Number(first[0]), "SIGKILL");
  await server.waitForLog(/was killed by SIGKILL/);
  const second = await survey();
  for (const [index, answer] of first.entries()) {
    assert.ok(answer === first[0] ? Number(second[index]) > 0 : second[index] === answer);
  }
});

test("requests go to the port in PORT, and follow a server that closes and listens again", async (t) => {
  const program = `const { createServer } = require("node:http");
    createServer((req, res) => res.end("metrics")).listen(9464);
    ${obedientApp("shop")}`;
  const server = await startServer(t, {
    config: siteWithApps({ shop: "env PORT 8080" }),
    files: { "shop/server.js": program },
  });
  assert.match(await answerOf(server, "shop"), /^shop /);
  await inApp(
    server,
    "shop",
    () =>
      void setImmediate(() => {
        server.close(() => setTimeout(() => server.listen(8080, () => console.log("back")), 500));
        server.closeAllConnections();
        console.log("closed");
      }),
  );
  await server.waitForLog(/^closed$/);
  await until(async () => {
    const answer = await answerOf(server, "shop");
    assert.notEqual(answer, "metrics");
    return answer.startsWith("shop");
  }, "the server to answer again");
});

test("an app may use node:cluster", async (t) => {
  const program = `const cluster = require("node:cluster");
    if (cluster.isPrimary) cluster.fork(), cluster.fork();
    else require("node:http").createServer((req, res) => res.setHeader("connection", "close").end(cluster.worker.id + " " + req.socket.remoteAddress)).listen(3000, "127.0.0.1");`;
  const server = await startServer(t, { config: siteWithApps({ shop: "" }), files: { "shop/server.js": program } });
  const seen = new Set();
  await until(async () => seen.add(await answerOf(server, "shop")).size === 2, "both of its workers to answer");
  assert.deepEqual([...seen].sort(), ["1 127.0.0.1", "2 127.0.0.1"]);
});

test("a burst of connections waits for an app that is busy", async (t) => {
  const server = await startServer(t, {
    config: siteWithApps({ shop: "" }),
    files: { "shop/server.js": obedientApp() },
  });
  const pid = await pidOf(server, "shop");
  process.kill(pid, "SIGSTOP");
  const answers = Promise.all(Array.from({ length: 600 }, () => server.request("/shop/")));
  const [worker] = server.children("worker");
  await until(() => readdirSync(`/proc/${worker}/fd`).length > 1200, "the worker to hold them all");
  process.kill(pid, "SIGCONT");
  assert.deepEqual(new Set((await answers).map(({ status }) => status)), new Set([200]));
});

test("an app runs on the host's own Node, confined all the same", needs("node"), async (t) => {
  const node = findProgram("node");
  const config = siteWithApps({ shop: `node ${node}` });
  const server = await startServer(t, { config, files: { "shop/server.js": obedientApp("shop") } });
  const { stdout } = await runCommand(["-p", "process.version"], { program: node });
  assert.equal(await inApp(server, "shop", () => process.version), stdout.trim());
  assert.match(await inApp(server, "shop", async () => (await fetch("http://localhost:3000")).text()), /^shop /);
  assert.equal(await inApp(server, "shop", () => require("node:child_process").execSync("true")), "failed: EACCES");
  assert.equal(statusOf(await pidOf(server, "shop")).Seccomp, "2");
});

test("an app keeps its user and its data across restarts, reordered blocks and a new name", needsRoot, async (t) => {
  const files = { "a/server.js": obedientApp(), "b/server.js": obedientApp(), "b/db/old": "from git" };
  const first = await startServer(t, { config: siteWithApps({ a: "", b: "data db" }), files });
  const uids = (server) => Promise.all(["a", "b"].map((name) => inApp(server, name, () => process.getuid())));
  const append = () =>
    require("node:fs").appendFileSync("db/old", "!") ?? require("node:fs").readFileSync("db/old", "utf8");
  const before = await uids(first);
  assert.equal(await inApp(first, "b", append), "from git!");
  await first.stop();

  const config = siteWithApps({ b: "data db", a: "" })
    .replace("app b {", "app renamed {")
    .replace("app:b", "app:renamed");
  const second = await startServer(t, { directory: first.directory, config });
  assert.deepEqual(await uids(second), before);
  assert.equal(await inApp(second, "b", append), "from git!!");
});

test(
  "an app runs beneath a directory that its user may not enter, and sees nothing else there",
  needsRoot,
  async (t) => {
    const directory = makeDirectory({ "shop/server.js": obedientApp(), "diary.txt": "private" });
    chmodSync(directory, 0o700);
    const server = await startServer(t, { directory, config: siteWithApps({ shop: "data uploads" }) });
    await inApp(server, "shop", () => require("node:fs").writeFileSync(`${process.cwd()}/uploads/new`, ""));
    assert.ok(existsSync(server.path("shop/uploads/new")));
    assert.equal(await inApp(server, "shop", () => require("node:fs").statSync("../diary.txt")), "failed: ENOENT");
  },
);

test("taking data over follows no link, and leaves others' directories alone", needsRoot, async (t) => {
  const directory = makeDirectory({ "shop/server.js": obedientApp(), "elsewhere/file": "", "shop/uploads/file": "" });
  symlinkSync("../../elsewhere", join(directory, "shop/uploads/link"));
  linkSync(join(directory, "elsewhere/file"), join(directory, "shop/uploads/hard"));
  const server = await startServer(t, { directory, config: siteWithApps({ shop: "data uploads" }) });
  assert.deepEqual(
    ["shop/uploads/file", "elsewhere", "elsewhere/file"].map((path) => statSync(server.path(path)).uid > 0),
    [true, false, false],
  );
  server.write({ "redoubt.conf": siteWithApps({ shop: "data ../elsewhere" }) });
  assert.match(
    (await reload(server)).stderr,
    /belongs to user 0, not to user \d+; run: chown -R \d+:\d+ \S+elsewhere, or add: runas 0/,
  );
});

test("check names what would keep an app from starting, and changes nothing", async () => {
  const directory = makeDirectory({ "shop/server.js": "", "other.env": "TOKEN=theirs" });
  mkdirSync(join(directory, "shop/state"));
  symlinkSync("../../other.env", join(directory, "shop/state/.env"));
  const cases = [
    [appBlock("shop", "data uploads"), /is valid/],
    [appBlock("shop", "run main.js"), /redoubt.conf:\d+: app "shop": there is no "main.js" in /],
    [appBlock("shop", "run node server.js"), /"run" takes only what follows node/],
    [appBlock("shop", "env_file absent.env"), /redoubt.conf:\d+: cannot open ".*absent.env"/],
    [appBlock("shop", "data state\n env_file state/.env"), /is a link out of .*state, where the app may write/],
    [appBlock("shop", "data .."), /it may write in .*, but must not reach /],
    [appBlock("shop", "data server.js"), /is not a directory/],
    [appBlock("shop", "env TOKEN=secret"), /env: a space goes between the name and the value(?![^$]*secret)/],
    ["app shop {\n}", /app "shop" runs nothing/],
    [appBlock("shop").replace("app shop", "app shops"), /no app is named "shop".*"shops"/],
  ];
  for (const [block, expected] of cases) {
    const config = siteWithApps({}, { global: block, routes: "proxy / app:shop" });
    writeFiles(directory, { "redoubt.conf": config });
    const { stdout, stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd: directory });
    assert.match(stdout + stderr, expected);
  }
  assert.deepEqual(readdirSync(join(directory, "shop")).sort(), ["server.js", "state"]);
});
