import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, renameSync } from "node:fs";
import net from "node:net";
import { test } from "node:test";
import { applyLoad, keepAliveAgent, request } from "../support/client.ts";
import { needs, unlessHostHas } from "../support/prerequisites.ts";
import { descriptorsOf } from "../support/processes.ts";
import { launchServer, makeDirectory, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const appSaying = (text) => `
export const hello = () => "${text}";
export const echo = async (req) => ({ body: await req.text(), pid: process.pid });
export const endless = () => { console.log("endless request began"); return new Promise(() => {}); };`;
const handlers = ["hello", "echo", "endless"];

async function freePort(host = "127.0.0.1") {
  const probe = net.createServer().listen(0, host);
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  return port;
}

test("keep-alive clients that never retry lose nothing across five reloads, and each request is logged once", async (t) => {
  const server = await startServer(t, {
    app: appSaying("one"),
    config: site({ tls: true, handlers, routes: "accesslog access.log" }),
  });
  const descriptors = descriptorsOf(server.pid).length;
  const agents = Array.from({ length: 8 }, () => keepAliveAgent(t, server.url()));
  const load = applyLoad(8, async (number, client) => {
    const headers = { "user-agent": `request-${number}` };
    const response = await server.request("/echo", {
      method: "POST",
      body: String(number),
      agent: agents[client],
      headers,
    });
    assert.equal(response.json().body, String(number));
    await new Promise((resolve) => setTimeout(resolve, 5));
    return { number, pid: response.json().pid, closing: response.headers.connection === "close" };
  });
  for (let generations = 1; generations <= 6; generations++) {
    await until(() => new Set(load.results.map(({ pid }) => pid)).size >= generations, "the new workers");
    if (generations < 6) await server.reload();
  }
  await until(() => server.children("worker").length === 1, "the old workers to exit");
  const { results, failures } = await load();
  assert.deepEqual(failures, []);
  assert.ok(results.filter(({ closing }) => closing).length >= 5);
  await until(
    () => descriptorsOf(server.pid).length === descriptors,
    () => `the parent to close what it opened: ${descriptorsOf(server.pid)}`,
  );

  // Lines that are still in the ring outlive their worker.
  process.kill(server.children("worker")[0], "SIGKILL");
  await until(() => server.linesOf("access.log").length >= results.length, "the log");
  const logged = server.linesOf("access.log").map((line) => Number(/"request-(\d+)"$/.exec(line)[1]));
  assert.deepEqual(logged.sort(), results.map(({ number }) => number).sort());
});

test("a reload that fails in any way leaves the old code serving", async (t) => {
  const config = site({ handlers });
  const server = await startServer(t, { app: appSaying("one"), config });
  const occupied = net.createServer().listen(0, "127.0.0.1");
  await once(occupied, "listening");
  t.after(() => occupied.close());
  const mistakes = [
    [{ "app.ts": "export const hello = (: string => 1;" }, /cannot load .*app\.ts/s],
    [
      { "app.ts": "export const helo = () => 1;" },
      /redoubt\.conf:\d+: no loaded module exports "hello"; did you mean "helo"/,
    ],
    [{ "app.ts": "process.exit(3);" }, /worker 1 did not start: it exited with status 3/],
    [{ "redoubt.conf": `${config}\nwrokers 2` }, /redoubt\.conf:\d+: unknown directive "wrokers"/],
    [
      { "redoubt.conf": `${config}\nserver b {\nbind 127.0.0.1 ${occupied.address().port}\n}` },
      /cannot listen on .* address already in use/,
    ],
  ];
  const workers = server.children("worker");
  for (const [files, complaint] of mistakes) {
    server.write({ "app.ts": appSaying("two"), "redoubt.conf": config, ...files });
    await assert.rejects(server.reload(), complaint);
    assert.equal((await server.request("/hello")).text, "one");
  }
  assert.deepEqual(server.children("worker"), workers);
  server.write({ "app.ts": appSaying("two"), "redoubt.conf": config });
  await server.reload();
  assert.equal((await server.request("/hello")).text, "two");
  await server.waitForLog(/the configuration's content is unchanged/);
});

test("a reload changes listeners, TLS and the worker count, reopens logs, and cuts off at the deadline", async (t) => {
  const [kept, dropped] = [await freePort(), await freePort()];
  const configOf = (binds, more) =>
    site({ handlers, routes: "accesslog access.log", global: `worker_drain_timeout 300ms\n${more}` }).replace(
      "bind 127.0.0.1 0",
      binds,
    );
  const server = await startServer(t, {
    app: appSaying("one"),
    config: configOf(`bind 127.0.0.1 ${kept}\nbind 127.0.0.1 ${dropped}`, ""),
  });
  await server.request("/hello");
  const endless = assert.rejects(server.request("/endless"));
  await server.waitForLog(/endless request began/);
  await until(() => server.linesOf("access.log").length === 1, "the first line");
  renameSync(server.path("access.log"), server.path("access.log.1"));

  const secure =
    "workers 2\nserver secure {\nbind 127.0.0.1 0\n}\ndomain localhost {\nattach secure\nroute / {\nhandler hello\n}\n}";
  server.write({ "redoubt.conf": configOf(`bind 127.0.0.1 ${kept}\nbind 127.0.0.2 ${dropped}`, secure) });
  await server.reload();
  await endless;
  await until(() => server.children("worker").length === 2, "two workers");
  assert.equal((await server.request("/", { server: "secure", headers: { host: "localhost" } })).text, "one");
  assert.equal((await request(`http://127.0.0.2:${dropped}/hello`)).text, "one");
  await assert.rejects(request(`http://127.0.0.1:${dropped}/hello`), { code: "ECONNREFUSED" });
  await until(() => server.linesOf("access.log").length === 1, "a line in the new file");
  assert.equal(server.linesOf("access.log.1").length, 1);
});

const hasIpv6 = await freePort("::1").then(Boolean, () => false);

test(
  "IPv6, Unix, abstract, plain and TLS listeners serve side by side",
  unlessHostHas(hasIpv6, "needs IPv6 on loopback"),
  async (t) => {
    const directory = makeDirectory();
    const abstract = `redoubt-test-${process.pid}`;
    const route = "accesslog -\nroute / {\nhandler hello\n}";
    const config = `workers 1\nload app.ts
    server plain {\nbind ::1 0\nunix plain.sock\nunix @${abstract}\ntls no\n}
    server secure {\nbind [::1] 0\nunix secure.sock\n}
    domain * {\nattach plain\n${route}\n}\ndomain * {\nattach secure\n${route}\n}`;
    // A socket that a killed server left behind is replaced.
    await (await startServer(t, { directory, app: appSaying("one"), config })).kill();
    const server = await startServer(t, { directory, config });
    const answers = await Promise.all([
      server.request("/", { server: "plain" }),
      server.request("/", { server: "secure" }),
      request("http://localhost/", { socketPath: server.path("plain.sock") }),
      request("http://localhost/", { socketPath: `\0${abstract}` }),
      request("https://localhost/", { socketPath: server.path("secure.sock") }),
    ]);
    assert.deepEqual(
      answers.map(({ text }) => text),
      Array(5).fill("one"),
    );

    const rival = launchServer(t, { directory, config });
    assert.equal((await rival.exited()).status, 1);
    assert.match(rival.stderr, /cannot listen on .*plain\.sock: .*address already in use/);
    assert.equal(existsSync(server.path("plain.sock")), true);
    await server.stop();
    assert.deepEqual(server.lines.map((line) => line.split(" ")[0]).sort(), ["-", "-", "-", "::1", "::1"]);
    assert.equal(existsSync(server.path("plain.sock")), false);
  },
);

test("socket_backlog reaches the kernel", needs("ss"), async (t) => {
  const server = await startServer(t, { config: site({ load: "", global: "socket_backlog 77" }) });
  assert.match(execFileSync("ss", ["-Hltn", `sport = :${server.port()}`], { encoding: "utf8" }), /^LISTEN\s+0\s+77\s/);
});
