// What lazy requests and responses must not change for an application, or for the rest of its worker.
import assert from "node:assert/strict";
import { test } from "node:test";
import { site, startServer } from "../support/server.ts";

const start = (t, app, global = "") =>
  startServer(t, { app, config: site({ handlers: ["look"], global, routes: "mount /app/ default" }) });

test("a mount of another kind leaves the globals as they were, and undici unloaded", async (t) => {
  const app = `
    export default (req, res) => res.end();
    export const look = () => [
      process.moduleLoadList.some((name) => name.includes("undici")),
      String(fetch).includes("realOf"),
      String(Response).startsWith("class") && String(Request).startsWith("class"),
    ];`;
  const server = await start(t, app);
  assert.deepEqual((await server.request("/look")).json(), [false, false, true]);
});

test("a Request works with the class that a module extended while it loaded", async (t) => {
  const app = `
    class Mine extends Request {}
    export const look = () => {};
    export default { fetch: async (request) => new Response(await new Mine(request).text()) };`;
  const server = await start(t, app);
  assert.equal((await server.request("/app/", { method: "POST", body: "sent" })).text, "sent");
});

test("lazy requests and responses", async (t) => {
  const app = `
    const keptFetch = fetch;
    const dispatcher = { dispatch({ method, headers }) { throw new Error(method + " " + headers["x-added"]); } };
    const kept = {};
    export const look = () => new Response("from a handler");
    export default {
      fetch(request) {
        switch (new URL(request.url).pathname) {
          case "/lazy": return Response.json(String(Request).startsWith("class"));
          case "/pass":
            request.headers.set("x-added", "later");
            return keptFetch(request, { dispatcher }).catch((error) => new Response(error.cause.message));
          case "/keep": return new Response(void (kept.request = request));
          case "/kept": return new Response(kept.request.headers.get("x-mark"));
          case "/twice": return (kept.response ??= new Response("once"));
          case "/text": return new Response("é\\ud800".repeat(Number(request.headers.get("x-times"))));
          case "/short": return new Response("abc", { headers: { "content-length": "2" } });
          case "/empty": return new Response("", { status: 404 });
          case "/json": return request.json().then(Response.json);
        }
      },
    };`;
  const server = await start(t, app, "http_pretty_error yes");
  const get = async (path, options) => (await server.request(`/app${path}`, options)).text;

  assert.equal(await get("/lazy"), "false");
  assert.equal(await get("/pass", { method: "DELETE" }), "DELETE later");
  assert.equal(await get("/json", { method: "POST", body: '{ "a": "é" }' }), '{"a":"é"}');
  await get("/keep", { headers: { "x-mark": "first" } });
  assert.equal(await get("/kept", { headers: { "x-mark": "other" } }), "first");
  for (const times of [1, 100_000]) {
    const response = await server.request("/app/text", { headers: { "x-times": String(times) } });
    assert.equal(response.text, "é\ufffd".repeat(times));
    assert.equal(response.headers["content-length"], String(5 * times));
  }
  assert.equal(await get("/empty"), "");
  assert.equal((await server.request("/look")).text, "from a handler");

  assert.equal(await get("/twice"), "once");
  assert.equal((await server.request("/app/twice")).status, 500);
  await server.waitForLog(/body has already been read/);
  await get("/short").catch(() => {});
  await server.waitForLog(/longer than its content-length/);
});
