// No line of an application's is lost in silence, and no reader of a log can hold the server up.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createReadStream, existsSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { describe, test } from "node:test";
import { request } from "../support/client.ts";
import { needs } from "../support/prerequisites.ts";
import { isAlive, memoryOf } from "../support/processes.ts";
import { launchServer, makeDirectory, runCommand, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const LINES = 3000;
const MiB = 1024 * 1024;
const printer = `
  import { log } from "redoubt";
  export function print(tag) {
    for (let i = 0; i < ${LINES}; i++) {
      console.log(tag + " out " + i);
      console.error(tag + " err " + i);
      log.info(tag + " api " + i);
    }
  }
  export function printAndTell(tag) {
    print(tag);
    new BroadcastChannel("done").postMessage(true);
  }
  export function flood(count) {
    for (let i = 0; i < count; i++) (i % 2 ? console.log : log.info.bind(log))("flood " + "x".repeat(1000));
  }`;
const app = `
  import { receiveMessageOnPort } from "node:worker_threads";
  import { on, taskModule } from "redoubt";
  import * as printer from "./printer.ts";
  const endings = {
    exit: () => process.exit(3),
    abort: () => process.abort(),
    throw: () => void setImmediate(() => { throw new Error("crash"); }),
  };
  export function print(req) {
    printer.print(req.query);
    return endings[req.query]?.() ?? "printed";
  }
  export async function printInTask(req) {
    const tasks = taskModule(import.meta.resolve("./printer.ts"));
    await tasks.start("flood", 1).result;
    const done = new BroadcastChannel("done");
    tasks.start("printAndTell", req.query);
    // The loop never turns again.
    while (!receiveMessageOnPort(done));
    process.exit(3);
  }
  export const printAtStop = (req) => void on("stop", () => printer.print(req.query));
  export const flood = (req) => (printer.flood(Number(req.query)), String(process.memoryUsage.rss()));
  export const say = (req) => void console.log(decodeURIComponent(req.query));`;
const handlers = ["print", "printInTask", "printAtStop", "flood", "say"];
const routes = "metrics /metrics\nreadiness /ready";
const files = { "app.ts": app, "printer.ts": printer };

function assertAllArrived(server, tag) {
  for (const stream of ["out", "err", "api"]) {
    const prefix = `${tag} ${stream} `;
    const numbers = server.logs.flatMap(({ msg }) => (msg.startsWith(prefix) ? Number(msg.slice(prefix.length)) : []));
    assert.equal(numbers.length, LINES, prefix);
    assert.ok(
      numbers.every((number, index) => number === index),
      `${prefix} is out of order`,
    );
  }
}

test("every line arrives, however the worker ends", async (t) => {
  const server = await startServer(t, { files, config: site({ handlers }) });
  for (const ending of ["exit", "abort", "throw"]) {
    const since = server.logs.length;
    await server.request(`/print?${ending}`).catch(() => {});
    await server.waitForLog(/is serving again/, since);
  }
  const since = server.logs.length;
  await server.request("/printInTask?task").catch(() => {});
  await server.waitForLog(/is serving again/, since);
  await server.request("/printAtStop?reload");
  await server.reload();
  await server.request("/printAtStop?stop");
  await server.request("/print?sigterm");
  await server.stop();
  for (const tag of ["exit", "abort", "throw", "task", "reload", "stop", "sigterm"]) assertAllArrived(server, tag);
});

test("no control or invisible character reaches the log raw", async (t) => {
  const server = await startServer(t, { files, config: site({ handlers }) });
  const chunks = [];
  server.process.stdout.on("data", (chunk) => chunks.push(chunk));
  await server.request(`/say?${encodeURIComponent("a\u009b2J\u202eb")}`);
  await server.waitForLog(/^a\u009b2J\u202eb$/);
  assert.match(String(Buffer.concat(chunks)), /"a\\u009b2J\\u202eb"/);
});

test("a reader that is behind when the server stops still gets every line", async (t) => {
  const server = await startServer(t, { files, config: site({ handlers, global: "pidfile pid" }) });
  server.process.stdout.pause();
  await server.request("/print?late");
  server.process.kill("SIGTERM");
  await until(() => server.linesOf("pid").length === 0, "the server's last step");
  server.process.stdout.resume();
  await server.exited();
  assertAllArrived(server, "late");
  assert.equal(server.logs.at(-1).msg, "stopped");
});

describe("a stalled reader", () => {
  const FLOOD = 150_000;
  const droppedIn = (metrics) => Number(/^redoubt_log_dropped_total (\d+)/m.exec(metrics)[1]);

  /** Floods the log, and returns the count of dropped lines. */
  async function assertNothingIsBlocked(pid, url) {
    const before = memoryOf(pid);
    const worker = Number((await request(url, { path: `/flood?${FLOOD}` })).text);
    assert.ok(worker < 200 * MiB, `the worker holds ${worker / MiB} MiB`);
    assert.equal((await request(url, { path: "/ready" })).status, 200);
    assert.equal((await runCommand(["status", "--pid", String(pid)])).status, 0);
    const dropped = droppedIn((await request(url, { path: "/metrics" })).text);
    assert.ok(dropped > FLOOD / 2, `${dropped} lines were dropped`);
    assert.ok(memoryOf(pid) - before < 100 * MiB, `the parent grew by ${(memoryOf(pid) - before) / MiB} MiB`);
    return dropped;
  }

  async function locate(server) {
    const pid = Number(
      await until(
        () => server.linesOf("pid")[0],
        () => `a pid file:\n${server.transcript}`,
      ),
    );
    const { listeners } = JSON.parse((await runCommand(["status", "--json", "--pid", String(pid)])).stdout);
    return { pid, url: listeners[0] };
  }

  async function assertStops(pid) {
    process.kill(pid, "SIGTERM");
    await until(() => !isAlive(pid), "the server to stop");
  }

  const config = site({ handlers, routes: `${routes}\naccesslog -`, global: "pidfile pid" });

  test("of a socket blocks nothing, and its lines and the count of the lost ones add up", async (t) => {
    const server = await startServer(t, { files, config });
    server.process.stdout.pause();
    const dropped = await assertNothingIsBlocked(server.pid, server.url());
    server.process.stdout.resume();
    await server.stop();
    const reports = server.logs.filter(({ msg }) => /^dropped \d+ log lines: the reader is behind/.test(msg));
    assert.equal(
      reports.reduce((sum, report) => sum + report.dropped, 0),
      dropped,
    );
    assert.equal(server.logs.filter(({ msg }) => msg.startsWith("flood ")).length + dropped, FLOOD);
  });

  test("of a pipe blocks nothing, and standard error hears what was left at exit", async (t) => {
    const wrapper = ["sh", "-c", 'mkfifo pipe && exec "$@" 9<>pipe >pipe', "sh"];
    const server = launchServer(t, { files, config, wrapper });
    const { pid, url } = await locate(server);
    await assertNothingIsBlocked(pid, url);
    assert.equal((await server.stop()).status, 0);
    assert.match(server.stderr, /^redoubt: dropped \d+ log lines at exit: the reader is behind$/m);
  });

  test("of both outputs keeps no signal from ending a server that failed to start", async (t) => {
    const wrapper = ["sh", "-c", 'mkfifo pipe && exec "$@" 9<>pipe >pipe 2>&1', "sh"];
    const failing = `import { flood } from "./printer.ts"; flood(1000); throw new Error("more than a full pipe takes ".repeat(200));`;
    const config = site({
      global: "server local {\n unix socket\n tls no\n}\ndomain * {\n attach local\n accesslog log\n}",
    });
    const server = launchServer(t, { files: { ...files, "app.ts": failing }, config, wrapper });
    await until(() => existsSync(server.path("log")) && !existsSync(server.path("socket")), "the start to fail");
    await until(() => (server.process.kill("SIGTERM") && !isAlive(server.pid)) || server.exit, "the server to end");
  });

  test("of a terminal blocks nothing", needs("script"), async (t) => {
    const wrapper = ["sh", "-c", 'exec script -qfec "exec $*" /dev/null', "sh"];
    const server = launchServer(t, { files, config, wrapper, stdio: "pipe" });
    const { pid, url } = await locate(server);
    server.process.kill("SIGSTOP");
    await assertNothingIsBlocked(pid, url);
    await assertStops(pid);
  });

  test("of a FIFO blocks nothing, nor does its having no reader yet", async (t) => {
    const directory = makeDirectory();
    execFileSync("mkfifo", [join(directory, "fifo")]);
    const config = site({ handlers, routes: `${routes}\naccesslog fifo`, global: "pidfile pid\nlogfile fifo" });
    const server = launchServer(t, { directory, files, config });
    const { pid, url } = await locate(server);
    await assertNothingIsBlocked(pid, url);
    assert.equal((await runCommand(["reload", "--pid", String(pid)])).status, 0);

    const lines = [];
    createInterface(createReadStream(server.path("fifo"))).on("line", (line) => lines.push(line));
    await until(() => lines.some((line) => line.endsWith('"msg":"reloaded"}')), "the waiting lines");
    await assertStops(pid);
    for (const line of lines) assert.match(line, /^(\{"level":[^{]*(\[.*\])?[^{]*\}|127\.0\.0\.1 .*"-")$/);
  });
});
