import assert from "node:assert/strict";
import { after, test } from "node:test";
import { RawClient } from "../support/client.ts";
import { site, startExample } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `
import { basicAuth, cookieSession, findJson, html, jsonRpc, on, parseJson, reply, stateMachine } from "redoubt";

let gate = Promise.withResolvers();
export const open = () => {
  gate.resolve("<late>");
  gate = Promise.withResolvers();
};

export const whole = () => reply(404, html\`<p>\${"é<"}</p>\`);
export const streamed = () => html\`<h1>early</h1>\${gate.promise}<hr>\`;
export const broken = () => html\`<h1>early</h1>\${gate.promise.then(() => Promise.reject(new Error("no rows")))}\`;

export const next = async (req) => ({ id: findJson(parseJson(await req.bytes()), "ids[0]", "uint64") + 1n });
export const failing = jsonRpc({ crash: () => { throw new Error("a private detail"); } });

const counts = { waiting: 0, cleaned: 0 };
export const count = () => counts;
export const machine = stateMachine(() => ({ hasWaited: false }), {
  start({ defer, next }) {
    defer(() => counts.cleaned++);
    return next("wait");
  },
  wait({ data, retry }) {
    if (data.hasWaited) return reply(201, "woken");
    data.hasWaited = true;
    counts.waiting++;
    return retry(gate.promise);
  },
});

const session = cookieSession("__Host-s", { secret: "s".repeat(32), sameSite: "strict" });
export const set = async (req) => session.set(req, await req.text());
export const get = (req) => session.get(req) ?? "nobody";
export const clear = (req) => session.clear(req);

export const isAdmin = basicAuth({ admin: "secret" });
export const hooked = (req) => req.state.user;
on("request", (req) => (req.path === "/hooked" ? isAdmin(req) : undefined));
`;

const config = site({
  load: "helpers.ts",
  handlers: "open whole streamed broken next failing count machine set get clear hooked".split(" "),
  routes: "route /early {\n handler hooked\n on_headers isAdmin\n }",
});
// The example shares the process, on a listener of its own.
const server = await startExample({ after }, "json-rpc", {
  env: { RPC_TOKEN: "abc" },
  files: { "helpers.ts": app },
  edit: (example) => config + example,
});

const JSON_TYPE = { "content-type": "application/json" };
const post = (path, body) => server.request(path, { method: "POST", body, headers: JSON_TYPE });

async function begin(path) {
  return (await RawClient.connect(server.port())).send(`GET ${path} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n`);
}

test("html is sent as text/html, with its length if it is all there", async () => {
  const { status, headers, text } = await server.request("/whole");
  assert.deepEqual(
    [status, headers["content-type"], headers["content-length"], text],
    [404, "text/html; charset=utf-8", "13", "<p>é&lt;</p>"],
  );
});

test("the start of a page reaches the client while the rest is awaited", async () => {
  const client = await begin("/streamed");
  await client.waitFor(/content-type: text\/html.*<h1>early<\/h1>/s);
  await server.request("/open");
  assert.match(await client.closed(), /&lt;late&gt;.*<hr>\r\n0\r\n\r\n$/s);
});

test("a page that fails halfway is cut off, and logged", async () => {
  const client = await begin("/broken");
  await client.waitFor(/early/);
  await server.request("/open");
  assert.doesNotMatch(await client.closed(), /\r\n0\r\n\r\n$/);
  await server.waitForLog(/handler broken failed: no rows/);
});

test("64-bit integers go in and out exactly, and a look-up that fails gives 400", async () => {
  assert.equal((await post("/next", '{"ids":[18446744073709551614]}')).text, '{"id":18446744073709551615}');
  const { status, text } = await post("/next", '{"ids":[]}');
  assert.deepEqual([status, text], [400, 'the JSON value "ids[0]" is missing\n']);
});

test("a JSON-RPC method's failure goes to the log and not to the caller", async () => {
  const { text } = await post("/failing", '{"jsonrpc":"2.0","id":1,"method":"crash"}');
  assert.equal(text, '{"jsonrpc":"2.0","error":{"code":-32603,"message":"Internal error"},"id":1}');
  assert.match((await server.waitForLog(/JSON-RPC method crash failed/)).err.stack, /a private detail/);
});

test("a state machine sleeps until it is woken, or until its client leaves", async () => {
  const reaches = (name, value) => until(async () => (await server.request("/count")).json()[name] === value, name);
  const [staying, leaving] = [await begin("/machine"), await begin("/machine")];
  await reaches("waiting", 2);
  leaving.socket.destroy();
  await reaches("cleaned", 1);
  await server.request("/open");
  assert.match(await staying.closed(), /^HTTP\/1.1 201 .*woken$/s);
  await reaches("cleaned", 2);
});

test("a session travels in a guarded cookie, and one too large for a browser is an error", async () => {
  const [cookie, ...attributes] = (await post("/set", "admin")).headers["set-cookie"][0].split("; ");
  assert.deepEqual(attributes.sort(), ["HttpOnly", "Max-Age=86400", "Path=/", "SameSite=Strict", "Secure"]);
  assert.equal((await server.request("/get", { headers: { cookie } })).text, "admin");
  assert.equal((await server.request("/get")).text, "nobody");
  assert.match((await server.request("/clear")).headers["set-cookie"][0], /^__Host-s=; Max-Age=0/);

  assert.equal((await post("/set", "x".repeat(2900))).status, 204);
  const { status, headers } = await post("/set", "x".repeat(3100));
  assert.deepEqual([status, headers["set-cookie"]], [500, undefined]);
  await server.waitForLog(/the cookie "__Host-s" is larger than 4096 bytes/);
});

test("basicAuth guards as a request hook and as on_headers", async () => {
  for (const path of ["/hooked", "/early"]) {
    const { status, headers } = await server.request(path, { auth: "admin:wrong" });
    assert.deepEqual([status, headers["www-authenticate"]], [401, 'Basic realm="restricted", charset="UTF-8"']);
    assert.equal((await server.request(path, { auth: "admin:secret" })).text, "admin");
  }
});

test("the json-rpc example answers a batch, with bearerAuth as its validator", async () => {
  const body = `[
    {"jsonrpc": "2.0", "id": 1, "method": "divide", "params": [18446744073709551615, 2]},
    {"jsonrpc": "2.0", "id": 2, "method": "divide", "params": [1, 0]},
    {"jsonrpc": "2.0", "id": 3, "method": "greet"}]`;
  const call = (headers) =>
    server.request("/rpc", { server: "https", method: "POST", body, headers: { ...JSON_TYPE, ...headers } });

  const { status, headers } = await call({});
  assert.deepEqual([status, headers["www-authenticate"]], [401, 'Bearer realm="rpc"']);
  const answer = await call({ authorization: "Bearer abc" });
  assert.match(answer.text, /"result":{"quotient":9223372036854775807,"remainder":1},"id":1/);
  assert.deepEqual(answer.json()[1].error, { code: 1, message: "Division by zero" });
  assert.equal(answer.json()[2].result, "Hello, operator!");
});
