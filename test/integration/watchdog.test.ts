import assert from "node:assert/strict";
import { before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { keepAliveAgent } from "../support/client.ts";
import { site, startServer, suiteScope } from "../support/server.ts";

/** Well past a worker_stall_timeout of one second. */
const TOO_LONG = 2000;
const app = `
  import { on } from "redoubt";
  const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ${TOO_LONG});
  export const pid = () => String(process.pid);
  export const spin = () => { for (;;); };
  export const wait = () => new Promise((resolve) => setTimeout(() => resolve(pid()), ${TOO_LONG}));
  export const brief = () => (Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50), pid());
  export const stall = () => (block(), pid());
  export const stallInDrain = () => void on("stop", () => (block(), console.log("drained")));`;
const configure = (timeout) =>
  site({
    handlers: ["pid", "spin", "wait", "stall", "brief", "stallInDrain"],
    global: `worker_stall_timeout ${timeout}`,
  });

const scope = suiteScope();
let server;
const pidFrom = async (path, options) => Number((await server.request(path, options)).text);

before(async () => {
  server = await startServer(scope, { config: configure(1), app: `${app}\nblock();` });
  server.write({ "app.ts": app });
});

test("a worker that starts slowly, or waits on a promise, is left alone", async () => {
  const [worker] = server.children("worker");
  assert.equal(await pidFrom("/wait"), worker);
});

test("a worker that always has another request waiting is not stuck", async (t) => {
  const worker = await pidFrom("/pid");
  const keepAsking = async () => {
    const agent = keepAliveAgent(t, server.url());
    for (let count = 0; count < 20; count++) assert.equal(await pidFrom("/brief", { agent }), worker);
  };
  await Promise.all([keepAsking(), keepAsking(), keepAsking()]);
});

test("a pause of the whole server ends no worker", async () => {
  const worker = await pidFrom("/pid");
  for (const pid of [server.pid, worker]) process.kill(pid, "SIGSTOP");
  await sleep(TOO_LONG);
  // The parent wakes first, and finds a heartbeat that is far too old.
  process.kill(server.pid, "SIGCONT");
  await sleep(50);
  process.kill(worker, "SIGCONT");
  assert.equal(await pidFrom("/pid"), worker);
});

test("a handler in an endless loop is named, and its worker replaced", async () => {
  const worker = await pidFrom("/pid");
  await assert.rejects(server.request("/spin"), { code: "ECONNRESET" });
  const entry = await server.waitForLog(/has been stuck/);
  assert.match(entry.msg, new RegExp(`^worker 1 \\(pid ${worker}\\) has been stuck for 1 s in handler spin,`));
  assert.equal(entry.handler, "spin");
  assert.notEqual(await pidFrom("/pid"), worker);
});

test("a draining worker has its own deadline, and a time-out of 0 ends none", async () => {
  await server.request("/stallInDrain");
  server.write({ "redoubt.conf": configure(0) });
  await server.reload();
  assert.equal(await pidFrom("/pid"), await pidFrom("/stall"));
  await server.waitForLog(/^drained$/);
});
