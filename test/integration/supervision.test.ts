import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { test } from "node:test";
import { applyLoad, keepAliveAgent, RawClient } from "../support/client.ts";
import { needs, needsRoot } from "../support/prerequisites.ts";
import { attempt, probeApp, probeHandlers } from "../support/probes.ts";
import { childrenOf, descriptorsOf, isAlive, statusOf, titleOf } from "../support/processes.ts";
import { launchServer, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `${probeApp}
export const crash = () => process.kill(process.pid, "SIGKILL");
export const crashLater = async () => { await null; setTimeout(() => { throw new Error("from a timer"); }); await new Promise(() => {}); };
let isArmed = false;
setInterval(() => { if (isArmed) throw new Error("from nobody's timer"); }, 20);
export const bystander = async () => { isArmed = true; await new Promise(() => {}); };
export async function slow(req) {
  console.log("slow request began");
  await new Promise((resolve) => setTimeout(resolve, Number(req.query)));
  return "finished";
}`;
const handlers = [...probeHandlers, "crash", "crashLater", "bystander", "slow"];
const serve = (t, options = {}, extra = {}) =>
  startServer(t, { app, config: site({ handlers, ...options }), ...extra });

test("a dead worker is logged with its handler and that handler's count, and restarts ever more slowly", async (t) => {
  const server = await serve(t);
  const delays = [];
  for (const count of ["1 time", "2 times"]) {
    await assert.rejects(server.request("/crash"));
    const pattern = new RegExp(
      `^worker 1 \\(pid \\d+\\) was killed by SIGKILL in handler crash, which has crashed ${count}; restarting it in (\\d+) ms`,
    );
    delays.push(Number(pattern.exec((await server.waitForLog(pattern)).msg)[1]));
  }
  assert.ok(delays[1] > delays[0], `delays were ${delays}`);
  await assert.rejects(server.request("/crashLater"));
  assert.match((await server.waitForLog(/^uncaught exception: from a timer/)).stack, /app\.ts:\d+/);
  await server.waitForLog(/exited with status 1 in handler crashLater, which has crashed 1 time/);
  await assert.rejects(server.request("/bystander"));
  await server.waitForLog(/exited with status 1; restarting/);

  const { id, pid } = (await server.request("/who")).json();
  assert.equal(id, 1);
  process.kill(pid, "SIGKILL");
  await server.waitForLog(new RegExp(`\\(pid ${pid}\\) was killed by SIGKILL; restarting`));
});

test("while the only worker is down, the port stays open and no connection hangs", async (t) => {
  const server = await serve(t);
  const load = applyLoad(4, () => server.request("/who").then((response) => response.json().pid));
  await until(() => load.results.length > 20, "load");
  await assert.rejects(attempt(server, "process.exit(0)"));
  await until(() => new Set(load.results).size === 2, "the second worker");
  const { failures } = await load();
  assert.ok(failures.length <= 4, `${failures.length} requests failed`);
  for (const { code } of failures) assert.match(code, /ECONNRESET|EPIPE/);
});

test("worker_death_policy terminate ends the server with status 1", async (t) => {
  const server = await serve(t, { global: "worker_death_policy terminate\nworkers 2" });
  const children = server.children();
  await assert.rejects(server.request("/crash"));
  assert.equal((await server.exited()).status, 1);
  assert.deepEqual(children.filter(isAlive), []);
});

test("a worker that never finishes loading fails the start", async (t) => {
  const server = launchServer(t, { app: "for (;;);", config: site({ global: "worker_start_timeout 500ms" }) });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.stderr, /worker 1 did not start: it was not ready within 0.5 s/);
});

test("children die with the parent, even a stopped one and one in a loop", async (t) => {
  const server = await serve(t, { tls: true });
  const children = server.children();
  assert.deepEqual([server.pid, ...children].map(titleOf).sort(), [
    "redoubt: keymgr",
    "redoubt: parent",
    "redoubt: worker 1",
  ]);
  const stuck = assert.rejects(attempt(server, `console.log("looping"); for (;;);`));
  await server.waitForLog(/^looping$/);
  process.kill(server.children("keymgr")[0], "SIGSTOP");
  await server.kill();
  await until(() => !children.some(isAlive), "the children to die");
  await stuck;
});

test("garbage from a worker, on its socket or in its ring, ends that worker alone", async (t) => {
  const server = await serve(t, { global: "workers 2\nworker_no_accept 2", routes: "accesslog access.log" });
  const [bystander] = server.children("worker 2");
  const frame = (json) =>
    `{ const json = Buffer.from('${json}'), size = Buffer.alloc(4); size.writeUInt32LE(json.length); fs.writeSync(3, Buffer.concat([size, json])); }`;
  const inRing = (change) =>
    `{ const store = Atomics.store; Atomics.store = (header, at, value) => { ${change}; store(header, at, value); }; 0 }`;
  const offences = [
    [`fs.writeSync(3, Buffer.alloc(64, 0xff))`, /a frame of 4294967295 bytes/],
    [frame(`{"type":"confine","id":1}`), /a message that it may not send: "confine"/],
    [inRing(`value = 0x7fffffff`), /a log ring that claims more than it holds/],
    [inRing(`new Uint8Array(header.buffer)[64 + 12] = 10`), /a malformed log record/],
  ];
  for (const [code, complaint] of offences) {
    const since = server.logs.length;
    await attempt(server, code).catch(() => {});
    assert.match((await server.waitForLog(/^worker 1 broke the protocol/, since)).msg, complaint);
    await server.waitForLog(/^worker 1 is serving again/, since);
  }
  await attempt(
    server,
    frame(`{"type":"log","body":{"level":"info","message":"forged","fields":{"process":"keymgr","level":60}}}`),
  );
  assert.partialDeepStrictEqual(await server.waitForLog(/^forged$/), { process: "worker 1", level: 30 });
  assert.deepEqual(server.children("worker 2"), [bystander]);
});

test("SIGTERM to every process under load drains, flushes the log, and exits 0", async (t) => {
  const server = await serve(t, { tls: true, routes: "accesslog access.log", global: "pidfile server.pid" });
  assert.equal(readFileSync(server.path("server.pid"), "utf8"), `${server.pid}\n`);
  const children = server.children();
  await server.request("/hello", { agent: keepAliveAgent(t, server.url()) });
  const load = applyLoad(3, () => server.request("/hello"));
  const slow = server.request("/slow?1500");
  await server.waitForLog(/slow request began/);

  const [keymgr] = server.children("keymgr");
  for (const pid of [...children, server.pid]) process.kill(pid, "SIGTERM");
  await server.waitForLog(/^stopping/);
  const { results } = await load();
  assert.ok(isAlive(keymgr) || !children.some(isAlive), "keymgr went before the workers");
  assert.partialDeepStrictEqual(await slow, { text: "finished", headers: { connection: "close" } });
  assert.deepEqual(await server.exited(), { status: 0, signal: null });
  assert.equal(server.linesOf("access.log").length, results.length + 2);
  assert.deepEqual(children.filter(isAlive), []);
  assert.equal(existsSync(server.path("server.pid")), false);
});

test("a request or a worker that outlasts the deadline does not hold up the stop", async (t) => {
  const server = await serve(t, { global: "worker_stop_timeout 300ms\nworkers 2\nworker_no_accept 2" });
  const endless = assert.rejects(server.request("/slow?1000000"));
  await server.waitForLog(/slow request began/);
  process.kill(server.children("worker 2")[0], "SIGSTOP");
  assert.equal((await server.stop()).status, 0);
  await endless;
});

test("as PID 1, SIGTERM stops the server with status 0", { ...needsRoot, ...needs("unshare") }, async (t) => {
  const server = await serve(t, { tls: true }, { wrapper: ["unshare", "--pid", "--mount-proc", "--kill-child"] });
  assert.equal(server.logs.at(-1).pid, 1);
  assert.equal((await server.request("/hello")).text, "hello");
  process.kill(childrenOf(server.pid)[0], "SIGTERM");
  assert.equal((await server.exited()).status, 0);
});

test("SIGUSR1 opens no debugger and kills no process, early or late", async (t) => {
  const server = launchServer(t, { app, config: site({ tls: true, handlers }) });
  const family = () => [
    server.pid,
    ...childrenOf(server.pid).filter((pid) => /^redoubt: (?!parent)|bin\/node$/.test(titleOf(pid))),
  ];
  await until(() => /node$|redoubt:/.test(titleOf(server.pid)), "the runtime");
  await until(() => {
    for (const pid of family().filter((each) => each === server.pid || statusOf(each).NoNewPrivs === "1"))
      process.kill(pid, "SIGUSR1");
    return server.exit || server.logs.some(({ msg }) => msg === "ready");
  }, "the start");
  const before = family();
  for (const pid of before) process.kill(pid, "SIGUSR1");
  await server.reloadCertificates();
  assert.equal((await server.request("/hello")).text, "hello");
  assert.deepEqual(family(), before);
  assert.doesNotMatch(server.transcript, /debugger|restarting/i);

  const listening = ["tcp", "tcp6"].flatMap((table) =>
    readFileSync(`/proc/net/${table}`, "utf8")
      .split("\n")
      .map((line) => line.trim().split(/\s+/))
      .filter((row) => row[3] === "0A"),
  );
  const held = [server.pid, ...server.children("worker")].flatMap(descriptorsOf);
  const ports = listening
    .filter((row) => held.includes(`socket:[${row[9]}]`))
    .map((row) => Number.parseInt(row[1].split(":")[1], 16));
  assert.deepEqual(ports, [server.port()]);
});

test("connections spread over four workers, and pass by one that is busy", async (t) => {
  const server = await serve(t, { global: "workers 4" });
  const idOf = async (options) => (await server.request("/who", options)).json().id;
  const shares = (ids) => [1, 2, 3, 4].map((id) => ids.filter((each) => each === id).length);

  const fleeting = [];
  await until(async () => fleeting.push(await idOf()) >= 50 && !shares(fleeting).includes(0), "each worker's turn");
  // In bursts, since a worker that gets no CPU for the length of one is rightly passed by.
  const kept = [];
  while (kept.length < 100) {
    const burst = Array.from({ length: 5 }, () => idOf({ agent: keepAliveAgent(t, server.url()) }));
    kept.push(...(await Promise.all(burst)));
  }
  const held = shares(kept);
  assert.ok(Math.min(...held) >= 10, `the shares were ${held}`);

  const [stopped] = server.children(`worker ${held.indexOf(Math.min(...held)) + 1}`);
  process.kill(stopped, "SIGSTOP");
  await until(() => statusOf(stopped).State.startsWith("T"), "the worker to stop");
  for (let count = 0; count < 40; count++) await idOf({ agent: keepAliveAgent(t, server.url()) });
});

test("a full worker takes no more, and limits and affinity reach the kernel", async (t) => {
  const global =
    "workers 2\nworker_no_accept 1\nworker_max_connections 2\nworker_accept_threshold 1\nworker_rlimit_nofiles 100\nworker_set_affinity 1";
  const server = await serve(t, { global });
  const clients = [];
  for (let count = 0; count < 3; count++)
    clients.push((await RawClient.connect(server.port())).send("GET /who HTTP/1.1\r\nhost: a\r\n\r\n"));
  for (const client of clients.slice(0, 2)) await client.waitFor(/"id":2/);
  await clients[0].send("GET /hello HTTP/1.1\r\nhost: a\r\n\r\n").waitFor(/hello$/);
  assert.equal(clients[2].received, "");
  clients[0].socket.end();
  await clients[2].waitFor(/"id":2/);

  const workers = server.children("worker");
  const cpus = workers.map((pid) => statusOf(pid).Cpus_allowed_list);
  for (const list of cpus) assert.match(list, /^\d+$/);
  assert.equal(new Set(cpus).size, Math.min(2, availableParallelism()));
  const limit = Number(/Max open files\s+(\d+)/.exec(readFileSync(`/proc/${workers[0]}/limits`, "utf8"))[1]);
  assert.ok(limit > 100 && limit < 150, `the limit was ${limit}`);
});

test("a worker out of descriptors says so, and recovers", async (t) => {
  const server = await serve(t, { global: "worker_rlimit_nofiles 5" });
  const clients = await Promise.all(Array.from({ length: 40 }, () => RawClient.connect(server.port())));
  await server.waitForLog(/cannot accept: too many open files/);
  for (const { socket } of clients) socket.destroy();
  assert.equal((await server.request("/hello")).text, "hello");
});

test("without a workers line, there is one for each usable CPU", needs("taskset"), async (t) => {
  const cpu = Number.parseInt(statusOf(process.pid).Cpus_allowed_list, 10);
  const server = await startServer(t, {
    config: site({ load: "" }).replace("workers 1", ""),
    wrapper: ["taskset", "-c", String(cpu)],
  });
  await server.waitForLog(/^starting 1 worker, one for each usable CPU/);
  assert.equal(server.children("worker").length, 1);
});
