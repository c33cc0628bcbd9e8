import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { WebSocket } from "ws";
import { connectTls, keepAliveAgent, RawClient } from "../../support/client.ts";
import { setSoftLimit } from "../../support/limits.ts";
import { needs } from "../../support/prerequisites.ts";
import { descriptorsOf } from "../../support/processes.ts";
import { site, startServer } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

const app = `
  import { websocket } from "redoubt";
  export const pid = () => String(process.pid);
  export const form = async (req) => String((await req.files()).length);
  export const socket = () => websocket({});`;
const configure = (global) =>
  site({
    tls: true,
    global,
    handlers: ["pid", "form", "socket"],
    routes: "accesslog access.log\nfilemap /public/ public",
  });
const start = (t, global) => startServer(t, { config: configure(global), app, files: { "public/file.txt": "text" } });

/** Resolves with a function that gives the worker its descriptors back. */
async function exhaust(server) {
  const idlers = await Promise.all(Array.from({ length: 100 }, () => RawClient.connect(server.port())));
  await server.waitForLog(/^cannot accept: too many open files/);
  return () => {
    for (const { socket } of idlers) socket.destroy();
  };
}

test("libraries that a worker first needs while it has no descriptor are loaded once it has", async (t) => {
  const server = await start(t, "worker_rlimit_nofiles 16");
  const [worker] = server.children("worker");
  const form = { method: "POST", headers: { "content-type": "multipart/form-data; boundary=b" }, body: "--b--" };
  const uses = [
    async (options) => (await server.request("/public/file.txt", options)).status,
    async (options) => (await server.request("/form", { ...form, ...options })).status,
    (options) => {
      const socket = new WebSocket(server.url("/socket"), { rejectUnauthorized: false, ...options });
      return once(socket, "open").then(
        () => socket.terminate() ?? 200,
        ({ message }) => Number(message.slice(-3)),
      );
    },
  ];
  const connections = await Promise.all(uses.map(() => connectTls(server.port(), { servername: "" })));
  const release = await exhaust(server);
  for (const [index, use] of uses.entries()) {
    const status = await use({ agent: undefined, createConnection: () => connections[index] });
    assert.ok([200, 500, 503].includes(status), `status ${status}\n${server.transcript}`);
  }
  release();
  for (const use of uses) assert.equal(await use(), 200, server.transcript);
  assert.deepEqual(server.children("worker"), [worker]);
});

test("a worker that has no descriptor to spare outlives its keymgrs", async (t) => {
  const server = await start(t, "worker_rlimit_nofiles 16\ntls_handshake_timeout 60");
  const agent = keepAliveAgent(t, server.url());
  const { text: worker } = await server.request("/pid", { agent });
  const release = await exhaust(server);
  for (let deaths = 0; deaths < 2; deaths++) {
    const since = server.logs.length;
    process.kill(server.children("keymgr")[0], "SIGKILL");
    await server.waitForLog(/^certificates reloaded$/, since);
    await server.reloadCertificates();
    assert.deepEqual(server.children("worker"), [Number(worker)], server.transcript);
    assert.equal((await server.request("/pid", { agent })).text, worker);
  }
  release();
  assert.equal((await server.request("/pid")).text, worker);
});

test(
  "wherever in a reload the parent runs out, it fails, leaks nothing and goes on serving",
  needs("prlimit"),
  async (t) => {
    const server = await start(t);
    const { text: worker } = await server.request("/pid");
    const held = () => descriptorsOf(server.pid);
    const idle = held().length;
    let spare = 0;
    for (; ; spare++) {
      assert.ok(spare < 40, server.transcript);
      setSoftLimit(server.pid, "nofile", idle + spare);
      const { msg } = await server.signal("SIGHUP", /^reloaded$|^reload failed/);
      if (msg === "reloaded") break;
      assert.equal((await server.request("/pid")).text, worker, msg);
      await until(
        () => held().length <= idle,
        () => `${idle} descriptors after "${msg}", not:\n${held().join("\n")}`,
        5000,
      );
    }
    assert.ok(spare > 5, `a reload took only ${spare} descriptors`);
    await until(async () => (await server.request("/pid")).text !== worker, "the new worker");
  },
);
