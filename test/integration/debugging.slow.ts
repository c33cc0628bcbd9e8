// --inspect and --cpu-prof, with a client of the inspector's own protocol.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import WebSocket from "ws";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { request } from "../support/client.ts";
import { hostNode } from "../support/programs.ts";
import { makeDirectory, runCommand, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const SPIN = "function spin() { for (const end = Date.now() + 300; Date.now() < end; ); }";
const MODULE = `import { connect } from "node:net"; import { once } from "node:events";
export function stop() {
  const local = "seen";
  debugger;
  return local;
}
export const reach = () => once(connect(Number(process.env.PEER), "127.0.0.1"), "connect").then(() => "connected");
export ${SPIN}`;

function everything(global = "") {
  return {
    config: siteWithApps(
      { shop: "", old: `node ${hostNode}` },
      { load: "app.ts", handlers: ["stop", "reach", "spin"], global },
    ),
    app: MODULE,
    files: {
      "shop/server.js": obedientApp("shop", SPIN),
      "old/server.js": obedientApp(
        "old",
        `${SPIN}; process.on("SIGTERM", () => { console.log("own handler"); process.exit(3); });`,
      ),
    },
  };
}

async function portOf(server, name) {
  return (await server.waitForLog(new RegExp(`^the inspector of ${name} is on`))).port;
}

/** Finds its target as Chrome and editors do. */
async function attach(t, port) {
  const [{ webSocketDebuggerUrl }] = (await request(`http://127.0.0.1:${port}/json/list`)).json();
  const socket = new WebSocket(webSocketDebuggerUrl).on("error", () => {});
  t.after(() => socket.terminate());
  const messages = [];
  socket.on("message", (text) => messages.push(JSON.parse(text)));
  await once(socket, "open");
  let last = 0;
  async function call(method, params) {
    const id = ++last;
    socket.send(JSON.stringify({ id, method, params }));
    return (await until(() => messages.find((each) => each.id === id), `an answer to ${method}`)).result;
  }
  return {
    socket,
    messages,
    call,
    event: async (name) => (await until(() => messages.find(({ method }) => method === name), name)).params,
    evaluate: async (expression) => (await call("Runtime.evaluate", { expression })).result.value,
  };
}

test("--inspect", async (t) => {
  const peer = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
  await once(peer, "listening");
  t.after(() => peer.close());
  const PEER = peer.address().port;
  const options = everything(`worker_stall_timeout 1\noutbound 127.0.0.1 ${PEER}`);
  const server = await startServer(t, { ...options, args: ["--inspect=0"], env: { PEER } });
  const names = ["worker 1", "app shop", "app old"];
  const ports = await Promise.all(names.map((name) => portOf(server, name)));

  await t.test("each process has a port, on 127.0.0.1 alone, which refuses a name that could be rebound", async (t) => {
    for (const [index, port] of ports.entries()) {
      assert.equal(await (await attach(t, port)).evaluate("process.pid"), server.children(names[index])[0]);
      await assert.rejects(once(connect(port, "127.0.0.2"), "connect"), { code: "ECONNREFUSED" });
      const rebound = await request(`http://127.0.0.1:${port}/json/list`, { headers: { host: "other.test" } });
      assert.equal(rebound.status, 400);
    }
  });

  await t.test("the sandbox stays as it was", async (t) => {
    assert.equal((await server.request("/reach")).text, "connected");
    const worker = await attach(t, ports[0]);
    const read = `try { process.getBuiltinModule("fs").readFileSync("/etc/passwd"); } catch (error) { error.code }`;
    assert.equal(await worker.evaluate(read), "EACCES");
  });

  await t.test("a worker waits at a breakpoint for longer than worker_stall_timeout", async (t) => {
    const worker = await attach(t, ports[0]);
    await worker.call("Debugger.enable");
    const response = server.request("/stop");
    const [{ callFrameId, location }] = (await worker.event("Debugger.paused")).callFrames;
    const { result } = await worker.call("Debugger.evaluateOnCallFrame", { callFrameId, expression: "local" });
    assert.deepEqual([location.lineNumber, result.value], [3, "seen"]);
    await sleep(3500);
    await worker.call("Debugger.resume");
    assert.equal((await response).text, "seen");
  });

  await t.test("a reload ends the sessions, and the same ports lead to the new processes", async (t) => {
    const sessions = await Promise.all(ports.map((port) => attach(t, port)));
    const closed = Promise.all(sessions.map(({ socket }) => once(socket, "close")));
    const before = names.flatMap((name) => server.children(name));
    await server.reload();
    await closed;
    await until(() => !server.children().some((pid) => before.includes(pid)), "the old processes to end");
    assert.doesNotMatch(server.transcript, /being killed|SIGKILL/);
    for (const [index, port] of ports.entries())
      assert.equal(await (await attach(t, port)).evaluate("process.pid"), server.children(names[index])[0]);
  });

  await t.test("after a failed reload they lead to the old ones", async (t) => {
    const [pid] = server.children("app shop");
    server.write({ "shop/server.js": "throw 1" });
    await assert.rejects(server.reload());
    assert.equal(await (await attach(t, ports[1])).evaluate("process.pid"), pid);
  });

  await t.test("a port that is taken, another address and a cluster are refused", async () => {
    const cwd = makeDirectory({ "redoubt.conf": site(), "app.ts": "" });
    for (const [flags, status, message] of [
      [[`--inspect=${PEER}`], 1, /cannot open port \d+ for the inspector of worker 1: .*in use/],
      [["--inspect=0.0.0.0:0"], 2, /listens only on 127\.0\.0\.1/],
      [["--inspect=0", "-b", "127.0.0.1:0"], 2, /cannot go with -b/],
    ]) {
      const result = await runCommand(["run", "-c", "redoubt.conf", ...flags], { cwd });
      assert.equal(result.status, status);
      assert.match(result.stderr, message);
    }
  });
});

test("an app that is compiled starts under both options, and gives the debugger its source map", async (t) => {
  const files = { "shop/main.ts": `enum Compiled {} require("node:http").createServer().listen(3000);` };
  const config = siteWithApps({ shop: "run main.ts" });
  const server = await startServer(t, { config, files, args: ["--inspect=0", "--cpu-prof"] });
  const app = await attach(t, await portOf(server, "app shop"));
  await app.call("Debugger.enable");
  const { sourceMapURL } = app.messages.find(({ params }) => params?.url?.endsWith("/main.ts")).params;
  assert.deepEqual((await (await fetch(sourceMapURL)).json()).sources, [`file://${server.path("shop/main.ts")}`]);
  await server.stop();
  assert.doesNotMatch(server.transcript, /being killed|Waiting for the debugger/);
  assert.deepEqual(
    readdirSync(server.directory)
      .filter((name) => name.endsWith(".cpuprofile"))
      .sort(),
    ["app-shop.1.cpuprofile", "worker-1.1.cpuprofile"],
  );
});

test("unasked, no inspector opens on a signal, and one that an app opens itself gets no requests", async (t) => {
  const late = `setTimeout(() => require("node:http").createServer((_req, res) => res.end("the app")).listen(8080), 1000);`;
  const apps = {
    shop: "",
    old: `node ${hostNode}`,
    usual: "run --inspect --inspect-publish-uid=http server.js",
    other: "run --inspect=9400 server.js",
  };
  const files = {
    "shop/server.js": obedientApp(),
    "old/server.js": obedientApp(),
    "usual/server.js": late,
    "other/server.js": late,
  };
  const server = await startServer(t, { config: siteWithApps(apps), files });
  for (const name of ["usual", "other"]) assert.equal((await server.request(`/${name}/json/list`)).text, "the app");
  for (const name of ["shop", "old"]) {
    const url = await inApp(server, name, async () => {
      process.kill(process.pid, "SIGUSR1");
      await new Promise((resolve) => setTimeout(resolve, 500));
      return require("node:inspector").url() ?? "closed";
    });
    assert.equal(url, "closed");
  }
  assert.doesNotMatch(server.transcript, /the inspector of/);
});

test("--cpu-prof gives a profile of each process as it ends, from a chroot too", async (t) => {
  const directory = makeDirectory({ "profiles/app-shop.1.cpuprofile": "an earlier one" });
  mkdirSync(`${directory}/jail`);
  const jail = process.getuid() === 0 ? "privsep worker {\n root jail\n runas nobody\n}" : "";
  const server = await startServer(t, { ...everything(jail), directory, args: ["--cpu-prof=profiles"] });
  await server.request("/spin");
  for (const name of ["shop", "old"]) await inApp(server, name, () => spin());
  await server.reload();
  await server.waitForLog(/^the CPU profile of app shop is in/);
  process.kill(
    (await until(() => server.children("app shop").length === 1 && server.children("app shop"), "one"))[0],
    "SIGKILL",
  );
  await server.waitForLog(/^app shop ended before it could write its CPU profile/);
  await server.stop();

  const read = (name) => readFileSync(server.path(`profiles/${name}`), "utf8");
  assert.equal(read("app-shop.1.cpuprofile"), "an earlier one");
  for (const name of ["worker-1.1", "app-shop.2", "app-old.1"]) {
    const { nodes } = JSON.parse(read(`${name}.cpuprofile`));
    assert.ok(
      nodes.some(({ callFrame }) => callFrame.functionName === "spin"),
      name,
    );
  }
  assert.ok(readdirSync(server.path("profiles")).every((name) => read(name) !== ""));
  assert.ok(server.logs.some(({ msg }) => msg === "own handler"));
  assert.deepEqual(
    server.logs.filter(({ msg }) => /being killed|the sandbox denied/.test(msg)),
    [],
  );
});
