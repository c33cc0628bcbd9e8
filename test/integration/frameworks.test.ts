import assert from "node:assert/strict";
import { test } from "node:test";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { directoryWithPackages } from "../support/packages.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { site, startExample, startServer } from "../support/server.ts";

const PAGE = "A line of the page.\n".repeat(20_000);

// As their guides write them, down to the call to listen().
const files = {
  "jail/.keep": "",
  "public/page.txt": PAGE,
  "public/docs/index.html": "<h1>Docs</h1>",
  "express.cjs": `
    const path = require("node:path");
    const express = require("express");
    const app = express();
    app.use(express.json(), express.urlencoded(), express.static(path.join(__dirname, "public")));
    app.get("/hello/:name", (req, res) => res.cookie("a", "1").cookie("b", "2").json({ hello: req.params.name }));
    app.post("/json", (req, res) => res.json(req.body));
    app.get("/download", (req, res) => res.sendFile(path.join(__dirname, "public/page.txt")));
    app.get("/fail", async () => { throw new Error("expected"); });
    app.use("/inner", express.Router().get("/where", ({ baseUrl, originalUrl, path, query, ip, protocol }, res) => {
      res.json({ baseUrl, originalUrl, path, query, ip, protocol });
    }));
    app.listen(3000, (error) => { if (error) throw error; });
    module.exports = { expressApp: app };`,
  "fastify.mjs": `
    import { setTimeout as sleep } from "node:timers/promises";
    import Fastify from "fastify";
    async function routes(app) {
      await sleep(20);
      app.get("/hello/:name", (request, reply) => {
        reply.header("set-cookie", "a=1; Path=/").header("set-cookie", "b=2; Path=/").send({ hello: request.params.name });
      });
      app.post("/json", { schema: { body: { type: "object" } } }, async (request) => request.body);
      app.get("/fail", async () => { throw new Error("expected"); });
      app.get("/where", async ({ url, originalUrl, ip, protocol }) => ({ url, originalUrl, ip, protocol }));
    }
    export const fastifyApp = Fastify({ logger: true }).register(routes);
    export const listening = Fastify().register(routes);
    await listening.listen({ port: 3000, host: "0.0.0.0" });
    await Fastify().listen({ port: 3001 });
    const closed = Fastify();
    await closed.listen({ port: 0 });
    await closed.close();
    export const promised = (async () => Fastify().register(routes))();`,
  "app.ts": `
    import { Hono } from "hono";
    import { setCookie } from "hono/cookie";
    const app = new Hono();
    app.get("/hello/:name", (c) => {
      setCookie(c, "a", "1");
      setCookie(c, "b", "2");
      return c.json({ hello: c.req.param("name") });
    });
    app.post("/json", async (c) => c.json(await c.req.json()));
    app.get("/fail", () => { throw new Error("expected"); });
    export default app;`,
};

const config = (global) =>
  site({
    tls: true,
    global: `load express.cjs\nload fastify.mjs\n${global}`,
    routes: `
      mount /express/ expressApp
      mount /fastify/ fastifyApp
      mount /listening/ listening
      mount /promised/ promised
      mount /hono/ default`,
  });

const json = { "content-type": "application/json" };

async function tryFrameworks(t, global) {
  const server = await startServer(t, { directory: directoryWithPackages(files), config: config(global) });
  const session = await connectHttp2(t, server.url());

  for (const name of ["express", "fastify", "listening", "promised", "hono"]) {
    await t.test(`${name} finds its routes, sets cookies, reads JSON and handles its own errors`, async () => {
      const hello = await server.request(`/${name}/hello/Zo%C3%AB`);
      assert.deepEqual([hello.json(), hello.headers["set-cookie"]], [{ hello: "Zoë" }, ["a=1; Path=/", "b=2; Path=/"]]);
      const head = await server.request(`/${name}/hello/you`, { method: "HEAD" });
      assert.deepEqual([head.status, head.text], [200, ""]);

      const body = JSON.stringify({ text: "é".repeat(40_000) });
      for (const headers of [json, { ...json, "transfer-encoding": "chunked" }]) {
        assert.equal((await server.request(`/${name}/json`, { method: "POST", headers, body })).text, body);
      }
      assert.equal((await requestHttp2(session, `/${name}/json`, { method: "POST", headers: json, body })).text, body);
      assert.equal((await server.request(`/${name}/missing`)).status, 404);
      assert.equal((await server.request(`/${name}/fail`)).status, 500);
    });
  }

  await t.test("Express and Fastify know where they are mounted, and who is asking", async () => {
    const client = { ip: "127.0.0.1", protocol: "https" };
    assert.deepEqual((await server.request("/express/inner/where?a=1")).json(), {
      ...client,
      baseUrl: "/express/inner",
      originalUrl: "/express/inner/where?a=1",
      path: "/where",
      query: { a: "1" },
    });
    const fastify = await server.request("/fastify/where");
    assert.deepEqual(fastify.json(), { ...client, url: "/where", originalUrl: "/fastify/where" });
  });

  await t.test("express.static and sendFile serve files, ranges, revalidation and directories", async () => {
    const page = await server.request("/express/page.txt");
    assert.equal(page.text, PAGE);
    assert.equal((await requestHttp2(session, "/express/download")).text, PAGE);
    assert.equal((await server.request("/express/page.txt", { headers: { range: "bytes=2-5" } })).text, "line");
    const again = await server.request("/express/page.txt", { headers: { "if-none-match": page.headers.etag } });
    assert.equal(again.status, 304);
    assert.equal((await server.request("/express/docs")).headers.location, "/express/docs/");
    assert.equal((await server.request("/express/docs/")).text, "<h1>Docs</h1>");
  });

  await t.test("Fastify's logger writes, and the sandbox has denied nothing", async () => {
    await server.waitForLog(/request completed/);
    assert.doesNotMatch(server.logs.map(({ msg }) => msg).join("\n"), /sandbox denied|uncaught/);
  });
  return server;
}

test("in the default sandbox", async (t) => {
  const server = await tryFrameworks(t, "");

  await t.test("a Fastify plugin that fails makes the reload fail, and the old code serves on", async () => {
    const plugin = `fastifyApp.register(async () => { throw new Error("no database"); });`;
    server.write({ "fastify.mjs": `${files["fastify.mjs"]}\n${plugin}` });
    await assert.rejects(server.reload(), /cannot mount "fastifyApp": no database/);
    assert.equal((await server.request("/fastify/hello/you")).status, 200);
  });
});

test("in a chroot that the applications lie outside", needsRoot, (t) =>
  tryFrameworks(t, "privsep worker {\n root jail\n}"),
);

test("the example serves all three", async (t) => {
  const server = await startExample(t, "existing-apps", { directory: directoryWithPackages() });
  assert.deepEqual((await server.request("/express/hello/you")).json(), { hello: "you", mountedAt: "/express" });
  assert.match((await server.request("/express/about.txt")).text, /express\.static/);
  const sum = await server.request("/fastify/sum", { method: "POST", headers: json, body: '{"numbers": [1, 2, 3]}' });
  assert.deepEqual(sum.json(), { sum: 6 });
  assert.equal((await server.request("/hono/hello/you")).text, "Hello, you!");
});
