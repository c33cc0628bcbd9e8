// Runs as root in the guest that ./run boots: Linux 6.1, with only loopback, and a 9p share on /mnt.
import assert from "node:assert/strict";
import { once } from "node:events";
import { opendirSync } from "node:fs";
import { createServer } from "node:http";
import { before, describe, test } from "node:test";
import { whenServing } from "../support/acme.ts";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { startMinion } from "../support/cluster.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { startOrderingFront } from "../support/ordering-front.ts";
import { attempt, probeApp, probeHandlers } from "../support/probes.ts";
import { launchServer, site, startServer, suiteScope, writeFiles } from "../support/server.ts";

async function startPeer(t) {
  const peer = createServer((_request, response) => response.end("peer")).listen(0, "127.0.0.1");
  t.after(() => peer.close());
  await once(peer, "listening");
  return peer.address().port;
}

const fetchText = (url) => fetch(url).then((response) => response.text());
const warningsOf = (server) => server.logs.filter(({ msg }) => msg.startsWith("running without"));

describe("in production, with strict workers and an app", () => {
  const scope = suiteScope();
  let server;
  let listed;
  let unlisted;

  before(async () => {
    [listed, unlisted] = [await startPeer(scope), await startPeer(scope)];
    const outbound = `outbound listed.test ${listed}`;
    const global = `deployment production\noutbound_strict yes\n${outbound}`;
    server = await startServer(scope, {
      config: siteWithApps(
        { shop: `data uploads\n${outbound}` },
        { tls: true, load: "app.ts", handlers: probeHandlers, global, routes: "filemap /files/ public" },
      ),
      app: probeApp,
      files: {
        "public/a.txt": "a file",
        "shop/server.js": obedientApp("shop"),
        "shop/child.js": "fetch(process.argv[2]).then((response) => response.text()).then(console.log)",
      },
    });
  });

  test("it starts with every layer, and serves a handler, a file and the app over TLS", async (t) => {
    assert.deepEqual(warningsOf(server), []);
    assert.equal((await server.request("/hello")).text, "hello");
    assert.equal((await requestHttp2(await connectHttp2(t, server.url()), "/hello")).text, "hello");
    assert.equal((await server.request("/files/a.txt")).text, "a file");
    assert.match((await server.request("/shop/")).text, /^shop \d+$/);
  });

  test("a worker is not root, reads no stranger's file, and has its denied calls named", async () => {
    assert.notEqual((await attempt(server, "process.getuid()")).value, 0);
    assert.deepEqual(await attempt(server, `fs.readFileSync("/etc/passwd")`), { error: "EACCES" });
    assert.deepEqual(await attempt(server, `fs.chmodSync("app.ts", 0o600)`), { error: "EPERM" });
    await server.waitForLog(/the sandbox denied f?chmod/);
  });

  test("an app writes and moves its data, and touches nothing else", async () => {
    const move = () => {
      const fs = require("node:fs");
      fs.mkdirSync("uploads/done");
      fs.writeFileSync("uploads/a", "kept");
      fs.renameSync("uploads/a", "uploads/done/a");
      return fs.readFileSync("uploads/done/a", "utf8");
    };
    assert.equal(await inApp(server, "shop", move), "kept");
    const call = (name, ...args) => require("node:fs")[name](...args);
    assert.equal(await inApp(server, "shop", call, "readFileSync", "/etc/passwd"), "failed: EACCES");
    await server.waitForLog(/the sandbox denied .*\/etc\/passwd/);
    assert.equal(await inApp(server, "shop", call, "truncateSync", "server.js"), "failed: EACCES");
    const bindUdp = () =>
      require("node:events").once(require("node:dgram").createSocket("udp4").bind(0, "127.0.0.1"), "listening");
    assert.equal(await inApp(server, "shop", bindUdp), "failed: EPERM");
    await server.waitForLog(/the sandbox denied socket/);
    const shell = () => require("node:child_process").execFileSync("/bin/sh", ["-c", ":"]);
    assert.equal(await inApp(server, "shop", shell), "failed: EACCES");
  });

  test("an app reaches its own port, and its child and its thread reach its peer", async () => {
    assert.match(await inApp(server, "shop", `() => (${fetchText})("http://localhost:" + process.env.PORT)`), /^shop/);
    const url = `http://listed.test:${listed}/`;
    const inChild = (url) => String(require("node:child_process").execFileSync(process.execPath, ["child.js", url]));
    assert.equal(await inApp(server, "shop", inChild, url), "peer\n");
    const inThread = (url) => {
      const thread = new (require("node:worker_threads").Worker)("./child.js", { argv: [url], stdout: true });
      return require("node:stream/consumers").text(thread.stdout);
    };
    assert.equal(await inApp(server, "shop", inThread, url), "peer\n");
  });

  test("workers and the app reach the listed peer, and no other port or name", async () => {
    const inWorker = async (url) =>
      (await attempt(server, `(${fetchText})("${url}").catch((error) => "failed: " + error.cause.code)`)).value;
    for (const get of [inWorker, (url) => inApp(server, "shop", fetchText, url)]) {
      assert.equal(await get(`http://listed.test:${listed}/`), "peer");
      assert.equal(await get(`http://listed.test:${unlisted}/`), "failed: EACCES");
      assert.equal(await get(`http://unlisted.test:${listed}/`), "failed: ENOTFOUND");
    }
  });

  test("it reloads, and stops with status 0", async () => {
    server.write({ "shop/server.js": obedientApp("new") });
    await server.reload();
    assert.match((await server.request("/shop/")).text, /^new /);
    assert.equal((await server.stop()).status, 0);
  });
});

test("in production, a front orders a certificate, and its minion serves an app", async (t) => {
  const { front, pebble } = await startOrderingFront(t);
  await whenServing(front, "shop.test");
  const minion = await startMinion(t, front);
  assert.match((await front.request("/shop/", { ca: pebble.root, headers: { host: "shop.test" } })).text, /^shop /);
  assert.deepEqual([...warningsOf(front), ...warningsOf(minion)], []);
  assert.deepEqual([front.children("egress for acme").length, minion.children("egress for uplink").length], [1, 1]);
});

test("in production, workers with peers are refused without outbound_strict", async (t) => {
  const server = launchServer(t, { config: site({ load: "", global: "deployment production\noutbound localhost 1" }) });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.transcript, /it needs Linux 6.7, or outbound_strict yes/);
});

test("code on 9p is refused, with what to do", async (t) => {
  writeFiles("/mnt/shop", { "server.js": obedientApp(), "app.ts": probeApp });
  const app = siteWithApps({ shop: "" }).replace("directory shop", "directory /mnt/shop");
  for (const config of [app, site({ load: "/mnt/shop/app.ts" })]) {
    const server = launchServer(t, { config });
    assert.equal((await server.exited()).status, 1);
    assert.match(server.transcript, /Landlock's rules do not hold on the file system of \/mnt\/shop.*; move it to/);
  }
});

test("a shared directory that is held open can be read, which does not hide that data in it cannot be written", async (t) => {
  writeFiles("/mnt/held", { "a.txt": "shared" });
  const held = opendirSync("/mnt/held");
  t.after(() => held.close());
  const withLines = (global) => ({ app: probeApp, config: site({ handlers: ["attempt"], global }) });
  const reader = await startServer(t, withLines("unveil /mnt/held r"));
  assert.deepEqual(await attempt(reader, `fs.readFileSync("/mnt/held/a.txt", "utf8")`), { value: "shared" });
  const writer = launchServer(t, withLines("unveil /mnt/held r\ndata /mnt/held/notes"));
  await writer.waitForLog(/^Landlock's rules do not hold on the file system of \/mnt\/held\/notes,/);
  assert.equal((await writer.exited()).status, 1);
});
