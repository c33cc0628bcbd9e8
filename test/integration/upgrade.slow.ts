// `redoubt upgrade`, between copies of this build that differ as releases would.
import assert from "node:assert/strict";
import { existsSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { obedientApp, siteWithApps } from "../support/apps.ts";
import { applyLoad, keepAliveAgent, request } from "../support/client.ts";
import { startFront, startMinion } from "../support/cluster.ts";
import { editableInstallation } from "../support/installation.ts";
import { childrenOf, titleOf } from "../support/processes.ts";
import { makeDirectory, runCommand, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const COUNTER = `import { persistent } from "redoubt";
  const state = persistent("state", { count: 0 });
  export const count = () => String(++state.count);
  export const hello = () => "hello";`;

/** Fails to start while another process of it runs. */
const EXCLUSIVE = obedientApp(
  "till",
  `require("node:fs").mkdirSync("data/lock");
   process.on("SIGTERM", () => process.exit(require("node:fs").rmdirSync("data/lock")));`,
);

const hello = (options = {}) => ({ config: site({ handlers: ["hello"] }), app: COUNTER, ...options });

/** Clients with new connections and with kept ones, each of which must get 200. */
function load(t, server, paths) {
  const agents = [false, keepAliveAgent(t, server.url())];
  return applyLoad(2, async (count, client) => {
    const path = paths[count % paths.length];
    assert.equal((await server.request(path, { agent: agents[client] })).status, 200, path);
  });
}

const onlyOwnChildren = (server) =>
  until(
    () => childrenOf(server.pid).every((pid) => /^redoubt: (?!stand-in)/.test(titleOf(pid))),
    "the stand-in to be gone",
  );

test("an upgrade keeps the pid, the sockets and the state, and loses no request and no log line", async (t) => {
  const installed = editableInstallation();
  const config = siteWithApps(
    { shop: "", till: "overlap no\n data data" },
    {
      tls: true,
      global:
        "load app.ts\npidfile server.pid\nserver local {\n bind_unix local.sock\n tls no\n}\ndomain * {\n attach local\n route /hello {\n handler hello\n}\n}",
      routes: "accesslog access.log\nroute /hello {\n handler hello\n}\nroute /count {\n handler count\n}",
    },
  );
  const files = { "shop/server.js": obedientApp("shop"), "till/server.js": EXCLUSIVE };
  const server = await startServer(t, { config, files, app: COUNTER, command: installed.command });
  const url = server.logs.findLast(({ listeners }) => listeners).listeners.find((each) => /^https:/.test(each.url)).url;
  server.url = (path = "") => url + path;
  const before = server.children();
  assert.equal((await server.request("/count")).text, "1");

  installed.release("9.0.0");
  const refused = await installed.run("reload", server.pid);
  assert.deepEqual([refused.status, /has changed .* run: redoubt upgrade/.test(refused.stderr)], [1, true]);
  assert.deepEqual(server.children(), before);

  const stop = load(t, server, ["/hello", "/shop/", "/till/"]);
  assert.match((await installed.run("upgrade", server.pid)).stdout, /^upgraded from [\d.]+ to 9\.0\.0\n$/);
  installed.release("9.1.0");
  assert.equal((await installed.run("upgrade", server.pid)).stdout, "upgraded from 9.0.0 to 9.1.0\n");
  await onlyOwnChildren(server);
  const { results, failures } = await stop();
  assert.deepEqual(failures, [], server.transcript);

  assert.equal(titleOf(server.pid), "redoubt: parent");
  assert.deepEqual(
    server.children().filter((pid) => before.includes(pid)),
    [],
  );
  assert.equal(server.children().length, before.length);
  assert.equal((await server.request("/count")).text, "2");
  assert.equal((await request("http://localhost/hello", { socketPath: server.path("local.sock") })).text, "hello");
  assert.deepEqual(server.linesOf("server.pid"), [String(server.pid)]);
  await server.reload();

  assert.equal((await server.stop()).status, 0);
  assert.equal(server.linesOf("access.log").length, results.length + 2);
  assert.deepEqual(
    server.logs.filter(({ level, msg }) => level >= 50 && !/has changed/.test(msg)),
    [],
  );
  assert.deepEqual(
    ["server.pid", "local.sock"].filter((name) => existsSync(server.path(name))),
    [],
  );
});

test("if the new code cannot start, the old serves on and the command says why", async (t) => {
  const installed = editableInstallation();
  const config = siteWithApps({ shop: "" }, { global: "load app.ts", routes: "route /hello {\n handler hello\n}" });
  const files = { "shop/server.js": obedientApp() };
  const server = await startServer(t, { config, files, app: COUNTER, command: installed.command });
  const before = server.children();
  const stop = load(t, server, ["/hello", "/shop/"]);
  const refusal = async () => {
    const { status, stderr } = await runCommand(["upgrade", "--pid", String(server.pid)]);
    assert.equal(status, 1);
    assert.deepEqual(server.children(), before);
    return stderr;
  };

  for (const [name, pattern] of [
    ["dist/cli/main.js", /carries on as it was: the new code did not start: .*a broken release/s],
    ["dist/processes/worker/main.js", /worker 1 did not start/],
  ]) {
    const restore = installed.edit(name, (text) => `throw new Error("a broken release");\n${text}`);
    assert.match(await refusal(), pattern);
    restore();
  }
  server.write({ "shop/server.js": `throw new Error("a broken app")` });
  assert.match(await refusal(), /app shop did not start.*a broken app/s);

  // The files are new, but what they hold is not.
  server.write(files);
  await server.reload();
  assert.deepEqual((await stop()).failures, []);
});

test("a worker of another release does not start under the old parent", async (t) => {
  const installed = editableInstallation();
  const server = await startServer(t, hello({ command: installed.command }));
  installed.release("9.0.0");
  process.kill(server.children("worker")[0], "SIGKILL");
  await server.waitForLog(/Redoubt 9\.0\.0 is installed, but the server runs [\d.]+; run: redoubt upgrade/);
  assert.equal((await installed.run("upgrade", server.pid)).status, 0);
  assert.equal((await server.request("/hello")).text, "hello");
});

const SLOW = `${COUNTER}
  import { log } from "redoubt";
  export const slow = (req) => new Promise((resolve) => { log.info("slow began"); req.signal.onabort = resolve; });`;

/** Resolves while the old parent drains, which it does until `request` is aborted. */
async function halfUpgraded(t) {
  const server = await startServer(t, {
    config: `worker_stop_timeout 1s\n${site({ handlers: ["hello", "slow"] })}`,
    app: SLOW,
  });
  const slow = new AbortController();
  server.request("/slow", { signal: slow.signal }).catch(() => {});
  await server.waitForLog(/^slow began/);
  const upgrading = runCommand(["upgrade", "--pid", String(server.pid)]);
  await server.waitForLog(/^a stand-in serves/);
  return { server, slow, upgrading };
}

test("SIGTERM during an upgrade stops the stand-in too", async (t) => {
  const { server, upgrading } = await halfUpgraded(t);
  const [standIn] = server.children("stand-in");
  const processes = [standIn, ...childrenOf(standIn)];
  assert.match((await runCommand(["reload", "--pid", String(server.pid)])).stderr, /an upgrade is under way/);
  assert.equal((await server.stop()).status, 0);
  assert.deepEqual(
    processes.filter((pid) => existsSync(`/proc/${pid}`)),
    [],
  );
  assert.match((await upgrading).stderr, /the server has ended/);
});

test("if the parent cannot start after its stand-in did, that serves until a reload succeeds", async (t) => {
  const { server, slow, upgrading } = await halfUpgraded(t);
  server.write({ "app.ts": `throw new Error("saved half-way")` });
  slow.abort();
  assert.match((await upgrading).stderr, /a stand-in serves, as the parent could not start: .*saved half-way/s);
  assert.equal((await server.request("/hello")).text, "hello");
  server.write({ "app.ts": SLOW });
  assert.equal((await runCommand(["reload", "--pid", String(server.pid)])).status, 0);
  await onlyOwnChildren(server);
  assert.equal((await server.request("/hello")).text, "hello");
});

test("if the stand-in dies, the parent starts without it", async (t) => {
  const { server, slow, upgrading } = await halfUpgraded(t);
  process.kill(server.children("stand-in")[0], "SIGKILL");
  slow.abort();
  await server.waitForLog(/^the stand-in has gone/);
  assert.equal((await upgrading).status, 0);
  await server.waitForLog(/^upgraded to/);
  assert.equal((await server.request("/hello")).text, "hello");
});

test("a parent that could not start exits with 1 once it has no stand-in either", async (t) => {
  const { server, slow, upgrading } = await halfUpgraded(t);
  const [standIn] = server.children("stand-in");
  server.write({ "redoubt.conf": "saved half-way" });
  slow.abort();
  await upgrading;
  process.kill(standIn, "SIGKILL");
  assert.equal((await server.exited()).status, 1);
});

test("a daemon follows repointed links to a release with its own Redoubt, and keeps its keys", async (t) => {
  const release = (name) => ({
    [`${name}/redoubt.conf`]: `pidfile ../pid\nlogfile ../log\n${site({ tls: true, handlers: ["hello"] })}`,
    [`${name}/app.ts`]: `export const hello = () => "${name}";`,
  });
  const top = makeDirectory({ ...release("one"), ...release("two") });
  const [first, second] = [editableInstallation(), editableInstallation()];
  second.release("9.0.0");
  symlinkSync(first.command, join(top, "one/redoubt"));
  symlinkSync(second.command, join(top, "two/redoubt"));
  symlinkSync("one", join(top, "current"));
  const program = join(top, "current/redoubt");
  assert.equal(
    (await runCommand(["run", "-d", "-C", "current", "-c", "redoubt.conf"], { program, cwd: top })).status,
    0,
  );
  const pid = Number(readFileSync(join(top, "pid"), "utf8"));
  t.after(() => process.kill(pid, "SIGKILL"));
  const status = async () => JSON.parse((await first.run("status", pid, "--json")).stdout);
  const before = await status();

  rmSync(join(top, "current"));
  symlinkSync("two", join(top, "current"));
  assert.match((await second.run("upgrade", pid)).stdout, /to 9\.0\.0/);
  assert.partialDeepStrictEqual(await status(), { listeners: before.listeners, certificates: before.certificates });
  assert.equal((await request(`${before.listeners[0]}/hello`)).text, "two");
  assert.deepEqual(
    ["one", "two"].map((name) => existsSync(join(top, name, ".keymgr"))),
    [false, true],
  );
});

test("a front and its one minion are upgraded without a failed request", async (t) => {
  const front = await startFront(t, hello());
  const minion = await startMinion(t, front);
  const stop = load(t, front, ["/hello"]);
  for (const node of [front, minion]) {
    const before = node.children();
    const { status, stderr } = await runCommand(["upgrade", "--pid", String(node.pid)]);
    assert.equal(status, 0, stderr + node.transcript);
    await onlyOwnChildren(node);
    assert.deepEqual(
      node.children().filter((pid) => before.includes(pid)),
      [],
    );
  }
  assert.deepEqual((await stop()).failures, [], front.transcript);
});
