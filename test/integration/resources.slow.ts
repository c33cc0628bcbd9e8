import assert from "node:assert/strict";
import { chownSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { applyLoad, keepAliveAgent } from "../support/client.ts";
import { startFront, startMinion } from "../support/cluster.ts";
import { publicInstallation } from "../support/installation.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { descriptorsOf, isAlive, memoryOf } from "../support/processes.ts";
import { launchServer, makeDirectory, runCommand, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `
  import { closeSync, openSync } from "node:fs";
  import { on, persistent } from "redoubt";
  const state = persistent("state", { leaks: 0 });
  const kept = [];
  const released = Promise.withResolvers();
  on("signal", () => released.resolve());
  on("stop", () => console.log("stop hook"));
  export const who = () => ({ pid: process.pid, leaks: state.leaks });
  export const leak = () => void (state.leaks++, kept.push(Buffer.alloc(200 * 1024 * 1024, 1)));
  export const wait = async () => (console.log("waiting"), await released.promise, who());
  export function exhaust() {
    try { for (;;) kept.push(openSync("/dev/null")); } catch {}
  }
  export const release = () => void kept.splice(0).forEach((fd) => closeSync(fd));`;
const configure = (global, more = {}) =>
  site({
    handlers: ["who", "leak", "wait", "exhaust", "release"],
    routes: "metrics /metrics\nreadiness /ready",
    global,
    ...more,
  });

async function processesOf(server) {
  return JSON.parse((await runCommand(["status", "--json", "--pid", String(server.pid)])).stdout).processes;
}

test("a worker above worker_memory_max is replaced, and no request fails", async (t) => {
  const server = await startServer(t, {
    app,
    config: configure("worker_memory_max 200m\nworker_death_policy terminate"),
  });
  const [old] = server.children("worker");
  const waiting = server.request("/wait");
  await server.waitForLog(/^waiting$/);
  const load = applyLoad(4, () => server.request("/who"));
  await server.request("/leak");
  await server.waitForLog(/^worker 1 \(pid \d+\) uses \d+ MiB, more than worker_memory_max, and is being replaced$/);
  await server.waitForLog(/^worker 1 has been replaced$/);
  assert.deepEqual((await load()).failures, []);

  const { pid, leaks } = (await server.request("/who")).json();
  assert.equal(leaks, 1);
  const workers = (await processesOf(server)).filter(({ name }) => name === "worker 1");
  assert.deepEqual(
    workers.map((each) => [each.pid, each.state]),
    [
      [old, "draining"],
      [pid, "serving"],
    ],
  );
  const { text } = await server.request("/metrics");
  assert.equal(text.match(/^redoubt_process_resident_memory_bytes\{process="worker 1"\}/gm).length, 1);
  assert.match(text, /^redoubt_worker_replacements_total 1$/m);

  server.process.kill("SIGUSR2");
  assert.equal((await waiting).json().pid, old);
  await server.waitForLog(/^stop hook$/);
  await until(() => !isAlive(old), "the old worker to end");
  assert.equal((await server.request("/who")).json().pid, pid);

  server.write({ "app.ts": "broken(" });
  await server.request("/leak");
  await server.waitForLog(/^cannot replace worker 1, which goes on serving: .*cannot load/);
  assert.equal((await server.request("/who")).json().pid, pid);
  assert.equal((await server.stop()).status, 0);
});

test("a minion replaces its worker in the same way", async (t) => {
  const files = { "app/app.ts": app, "app/package.json": '{ "type": "module" }' };
  const front = await startFront(t, { files, config: configure("worker_memory_max 200m", { load: "app/app.ts" }) });
  const minion = await startMinion(t, front);
  const old = (await front.request("/who")).json().pid;
  const load = applyLoad(4, () => front.request("/who").then(({ status }) => assert.equal(status, 200)));
  await front.request("/leak");
  await minion.waitForLog(/^worker \d+ has been replaced$/);
  await until(() => !isAlive(old), "the old worker to end");
  assert.deepEqual((await load()).failures, []);
  assert.equal((await front.request("/who")).json().leaks, 1);
});

test("a limit that a new worker already exceeds is refused", async (t) => {
  const server = launchServer(t, { app, config: configure("worker_memory_max 10m") });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.stderr, /worker 1 needs \d+ MiB to start, and worker_memory_max is 10 MiB; raise it/);
});

test("status and metrics show memory and descriptors, and a worker without any left is not serving", async (t) => {
  // Above the numbers of the preloaded library's sockets, which would otherwise be counted on top of the limit.
  const server = await startServer(t, { app, config: configure("worker_rlimit_nofiles 300") });
  const agent = keepAliveAgent(t, server.url());
  const worker = async () => (await processesOf(server)).find(({ name }) => name === "worker 1");
  assert.equal((await server.request("/ready", { agent })).status, 200);
  const { pid, state, memory, descriptors, descriptorLimit } = await worker();
  assert.equal(state, "serving");
  assert.equal(descriptors, descriptorsOf(pid).length);
  assert.ok(Math.abs(memory / memoryOf(pid) - 1) < 0.3);

  await server.request("/exhaust", { agent });
  assert.equal((await worker()).state, "out of descriptors");
  const readiness = await server.request("/ready", { agent });
  assert.deepEqual([readiness.status, readiness.text], [503, "every worker is out of descriptors\n"]);
  const { text } = await server.request("/metrics", { agent });
  for (const name of ["open", "max"]) assert.ok(text.includes(`${name}_fds{process="worker 1"} ${descriptorLimit}\n`));
  const { stdout } = await runCommand(["status", "--pid", String(server.pid)]);
  assert.match(stdout, new RegExp(`out of descriptors +\\d+ MiB +${descriptorLimit}/${descriptorLimit}`));

  await server.request("/release", { agent });
  assert.equal((await worker()).state, "serving");
});

for (const [user, options] of [
  ["this user", {}],
  ["a uid with no passwd entry and no HOME", { uid: 54_321, gid: 54_321 }],
]) {
  test(
    `the kernel would kill a worker before the parent or keymgr, under ${user}`,
    options.uid ? needsRoot : {},
    async (t) => {
      const directory = makeDirectory({ "package.json": '{ "type": "module" }' });
      if (options.uid) chownSync(directory, options.uid, options.gid);
      const config = configure("", { tls: true });
      const command = publicInstallation();
      const server = await startServer(t, { command, directory, app, config, env: { HOME: undefined }, ...options });
      const score = (pid) => Number(readFileSync(`/proc/${pid}/oom_score`, "utf8"));
      const others = [server.pid, ...server.children("keymgr")].map(score);
      assert.equal(others.length, 2);
      // A hundred points are more than a tenth of all memory.
      assert.ok(score(server.children("worker")[0]) > Math.max(...others) + 100);
      const { stdout } = await runCommand(["status", "--pid", String(server.pid)], {
        ...options,
        program: command,
        cwd: directory,
        env: { PATH: process.env.PATH },
      });
      assert.match(stdout, /^keymgr .* \d+ MiB/m);
      await server.stop();
    },
  );
}
