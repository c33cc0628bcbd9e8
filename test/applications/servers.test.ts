// Applications that are a script and a server library, each run by `redoubt serve`.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { describe, test } from "node:test";
import { makeProject, serve } from "../support/applications.ts";
import { needsChromium, openPage } from "../support/browser.ts";
import { publicInstallation } from "../support/installation.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { statusOf } from "../support/processes.ts";
import { ordinaryUser, shellEnvironment, succeed } from "../support/programs.ts";
import { makeDirectory } from "../support/server.ts";
import { until } from "../support/wait.ts";

describe("an application runs unedited", { ...needsRoot, concurrency: 2 }, () => {
  test("Express, with sessions, uploads and Socket.IO", needsChromium, async (t) => {
    const project = await makeProject("express", { ".env": "SESSION_SECRET=not-for-production\n" });
    const server = await serve(t, project, ["--data", "uploads"]);
    const [ada, bo] = await Promise.all(
      ["Ada", "Bo"].map(async (name) => {
        const page = await openPage(t);
        await page.goto(server.url);
        await page.getByLabel("Name").fill(name);
        await page.getByRole("button").click();
        await page.getByText("websocket").waitFor();
        return page;
      }),
    );
    assert.equal(await ada.evaluate(() => performance.getEntriesByType("navigation")[0].nextHopProtocol), "h2");
    for (let count = 0; count < 8; count++) {
      const response = await bo.request.get(`${server.url}/me`, { headers: { connection: "close" } });
      assert.deepEqual(await response.json(), { greeting: "Hello, Bo", ip: "127.0.0.1" });
    }

    // Larger than a message to a handler may be.
    const text = "tea? ".repeat(10_000).trim();
    await ada.getByLabel("Message").fill(text);
    await ada.getByRole("button").click();
    assert.equal(await bo.getByRole("listitem").textContent(), `Ada: ${text}`);

    const photo = { name: "photo.jpg", mimeType: "image/jpeg", buffer: randomBytes(5_000_000) };
    const { url } = await (await ada.request.post(`${server.url}/photos`, { multipart: { photo } })).json();
    assert.ok(readFileSync(join(project, url)).equals(photo.buffer));
    assert.ok((await server.request(url)).bytes.equals(photo.buffer));
    await Promise.all([ada.close(), bo.close()]);
    await server.finish();
  });

  test("Fastify, with onClose, on the host's Node", async (t) => {
    const node = execFileSync("node", ["-p", "process.versions.node"], { env: shellEnvironment }).toString().trim();
    assert.notEqual(node, process.versions.node, "the host's Node must differ from Redoubt's");
    t.diagnostic(`the host has Node ${node}`);
    const project = await makeProject("fastify");
    for (const visits of [1, 2]) {
      const server = await serve(t, project, ["--data", "state", "--node", "node"]);
      assert.deepEqual((await server.post("/visits", { name: "Ada" })).json(), { name: "Ada", visits, node });
      assert.equal((await server.post("/visits", {})).status, 400);
      await server.finish();
    }
  });

  test("Koa, with a SQLite file, as an ordinary user", async (t) => {
    const [project, home] = [await makeProject("koa"), makeDirectory()];
    await succeed(["chown", `${ordinaryUser.uid}:${ordinaryUser.gid}`, project, home]);
    const options = { ...ordinaryUser, command: publicInstallation(), env: { HOME: home, XDG_STATE_HOME: "" } };
    const server = await serve(t, project, ["--data", "db"], options);
    assert.equal(Number.parseInt(statusOf(server.pid).Uid, 10), ordinaryUser.uid);
    assert.deepEqual((await server.post("/notes", { text: "one" })).json(), { id: 1, text: "one" });
    await server.reload();
    await server.post("/notes", { text: "two" });
    await server.finish();

    const again = await serve(t, project, ["--data", "db"], options);
    assert.deepEqual((await again.request("/notes")).json(), [
      { id: 1, text: "one" },
      { id: 2, text: "two" },
    ]);
    await again.finish();
  });

  test("NestJS, from its TypeScript source", async (t) => {
    const server = await serve(t, await makeProject("nest"));
    const book = { title: "Odes", genre: "poetry" };
    assert.equal((await server.post("/books", book)).status, 201);
    assert.deepEqual((await server.request("/books/1")).json(), { id: 1, ...book });
    assert.equal((await server.request("/books/2")).status, 404);
    // Only the metadata of the parameter's type makes it validate.
    assert.match((await server.post("/books", { ...book, genre: "crime" })).text, /genre must be one of/);
    await server.finish();
    assert.match(server.output(), /closing on SIGTERM with 1 book/);
  });

  test("OpenTelemetry, by NODE_OPTIONS", async (t) => {
    const spans = [];
    const collector = http.createServer(async (req, res) => {
      const { resourceSpans = [] } = await json(req);
      spans.push(...resourceSpans.flatMap(({ scopeSpans }) => scopeSpans).flatMap((scope) => scope.spans));
      res.end("{}");
    });
    await once(collector.listen(0, "127.0.0.1"), "listening");
    t.after(() => collector.close());
    const peer = `127.0.0.1:${collector.address().port}`;
    const variables = [
      `OTEL_EXPORTER_OTLP_ENDPOINT=http://${peer}`,
      "OTEL_EXPORTER_OTLP_PROTOCOL=http/json",
      "OTEL_BSP_SCHEDULE_DELAY=100",
      // The others read the machine's id, or ask the metadata services of clouds.
      "OTEL_NODE_RESOURCE_DETECTORS=env,os,process",
    ];
    const project = await makeProject("opentelemetry", { ".env": variables.join("\n") });
    const env = { NODE_OPTIONS: "--require @opentelemetry/auto-instrumentations-node/register" };
    const server = await serve(t, project, ["--outbound", peer], { env });

    const traceId = randomBytes(16).toString("hex");
    const headers = { traceparent: `00-${traceId}-${randomBytes(8).toString("hex")}-01` };
    assert.deepEqual((await server.request("/orders/tea", { headers })).json(), { total: 6 });
    const [SERVER, CLIENT] = [2, 3];
    const named = (kind) =>
      spans.filter((span) => span.traceId === traceId && span.kind === kind).map(({ name }) => name);
    await until(
      () => named(SERVER).length === 2 && named(CLIENT).length === 1,
      () => `spans:\n${server.output()}`,
    );
    assert.deepEqual(named(SERVER).sort(), ["GET /orders/:item", "GET /prices/:item"]);
    await server.finish();
  });
});
