// Apps on a cluster's minions. The tests go on from where the last one ended.

import assert from "node:assert/strict";
import { once } from "node:events";
import { globSync, readFileSync, statSync } from "node:fs";
import http from "node:http";
import { before, describe, test } from "node:test";
import WebSocket from "ws";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { applyLoad } from "../support/client.ts";
import { startFront, startMinion } from "../support/cluster.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { repository, runCommand, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const ECHO = `new (require("./ws").WebSocketServer)({ server }).on("connection", (ws) => ws.on("message", (text) => ws.send("echo " + text)));`;
const config = (shop = "") =>
  siteWithApps(
    { shop: `instances 2\n data var/uploads\n env_file .env\n env COLOUR blue\n ${shop}`, blog: "" },
    { global: "load app.ts\ndata notes", routes: "route /note {\n handler note\n}" },
  ).replace("workers 1", "workers 2");

const MODULE = `import { appendFileSync, readFileSync } from "node:fs";
  export function note() { appendFileSync("notes/all", "x"); return readFileSync("notes/all", "utf8"); }`;

describe("apps on minions", () => {
  const scope = suiteScope();
  let front;
  let first;
  const from = async (host) => (await front.request("/shop/", { localAddress: `127.0.0.${host}` })).text;

  before(async () => {
    const ws = globSync(["index.js", "lib/*.js"], { cwd: `${repository}/node_modules/ws` }).map((name) => [
      `shop/ws/${name}`,
      readFileSync(`${repository}/node_modules/ws/${name}`, "utf8"),
    ]);
    const files = {
      "app.ts": MODULE,
      "shop/server.js": obedientApp("one", ECHO),
      "shop/.env": "PASSWORD=correct-horse\n",
      "shop/var/uploads/front.txt": "",
      "blog/server.js": obedientApp("blog"),
      ...Object.fromEntries(ws),
    };
    front = await startFront(scope, { config: config(), files });
    first = await startMinion(scope, front);
  });

  test("they run on the minion alone, with the front's variables", async () => {
    assert.deepEqual([front.children("app shop").length, first.children("app shop").length], [0, 2]);
    const variables = () => [process.env.PASSWORD, process.env.COLOUR, process.env.REDOUBT_TOKEN];
    assert.deepEqual(await inApp(front, "shop", variables), ["correct-horse", "blue", null]);
    assert.deepEqual(await inApp(front, "blog", variables), [null, null, null]);
  });

  test("no file of the bundle has an app's variables, or the front's data", () => {
    const bundled = globSync(["**/*", "**/.env"], { cwd: first.path(".minion") });
    assert.ok(bundled.some((name) => name.endsWith("shop/server.js")));
    assert.deepEqual(
      bundled.filter((name) => /(\.env|redoubt\.conf|front\.txt)$/.test(name)),
      [],
    );
  });

  test("an app writes its data and not its code, and reads no other app's", async () => {
    const write = (path) => require("node:fs").writeFileSync(path, "kept") ?? "written";
    assert.equal(await inApp(front, "shop", write, "var/uploads/photo"), "written");
    assert.match(await inApp(front, "shop", write, "server.js"), /^failed: E(ACCES|PERM)$/);
    const [photo] = globSync(first.path(".minion-data/*/photo"));
    for (const path of [photo, "../shop/server.js"])
      assert.equal(await inApp(front, "blog", (each) => require("node:fs").readFileSync(each), path), "failed: EACCES");
    assert.equal((await front.request("/note")).text, "x");
  });

  test("each app has a user of its own, who owns its data", needsRoot, async () => {
    const uids = await Promise.all(["shop", "blog"].map((name) => inApp(front, name, () => process.getuid())));
    assert.equal(new Set([0, ...uids]).size, 3);
    assert.equal(statSync(globSync(first.path(".minion-data/app@shop*"))[0]).uid, uids[0]);
  });

  test("WebSockets reach an app", async () => {
    const socket = new WebSocket(`ws://127.0.0.1:${front.port()}/shop/`);
    await once(socket, "open");
    socket.send("hello");
    assert.equal(String((await once(socket, "message"))[0]), "echo hello");
    socket.close();
  });

  test("a rollout fails no request, and data outlasts it", async () => {
    const stop = applyLoad(2, async () => assert.match(await from(1), /^(one|two) /));
    front.write({ "shop/server.js": obedientApp("two", ECHO) });
    await front.reload();
    await until(async () => (await from(1)).startsWith("two"), "the new version");
    assert.deepEqual((await stop()).failures, []);
    assert.equal(
      await inApp(front, "shop", () => require("node:fs").readFileSync("var/uploads/photo", "utf8")),
      "kept",
    );
    assert.equal((await front.request("/note")).text, "xx");
  });

  test("a client stays with one instance of one minion, over new connections to any front worker", async () => {
    const second = await startMinion(scope, front);
    const hosts = Array.from({ length: 24 }, (_, index) => index + 1);
    const pids = second.children("app shop").map(String);
    const round = () => Promise.all(hosts.map(from));
    let chosen;
    // Each front worker gets its links in its own time.
    await until(async () => {
      chosen = await round();
      return chosen.some((text) => pids.includes(text.split(" ")[1])) && String(await round()) === String(chosen);
    }, "the second minion to take clients");
    for (let again = 0; again < 4; again++) assert.deepEqual(await round(), chosen);
    assert.ok(new Set(chosen).size > 2);
  });

  test("an app on a minion connects to its listed peer, and to no other host on that port", async (t) => {
    const listed = http.createServer((_, res) => res.end("listed")).listen(0, "127.0.0.1");
    await once(listed, "listening");
    const { port } = listed.address();
    const unlisted = http.createServer((_, res) => res.end("unlisted")).listen(port, "127.0.0.2");
    t.after(() => [listed, unlisted].map((server) => server.close()));
    front.write({ "redoubt.conf": config(`outbound 127.0.0.1 ${port}`) });
    await front.reload();
    const get = (url) => fetch(url).then((response) => response.text());
    assert.equal(await inApp(front, "shop", get, `http://127.0.0.1:${port}`), "listed");
    assert.equal(await inApp(front, "shop", get, `http://127.0.0.2:${port}`), "failed: EACCES");
    await front.waitForLog(new RegExp(`add: outbound 127\\.0\\.0\\.2 ${port}`));
  });

  test("what a minion cannot do is refused on the front", async () => {
    const reload = (...flags) => runCommand(["reload", "--pid", String(front.pid), ...flags]);
    for (const flags of [["--app", "shop"], ["--keep-apps"]])
      assert.match((await reload(...flags)).stderr, /a cluster's apps are reloaded/);
    front.write({ "redoubt.conf": config("data .") });
    assert.match((await reload()).stderr, /redoubt\.conf:\d+: data: on a minion the code is read-only/);
  });
});
