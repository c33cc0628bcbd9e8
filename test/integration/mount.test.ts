import assert from "node:assert/strict";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import * as suite from "node:test";
import { test } from "node:test";
import { RawClient } from "../support/client.ts";
import { connectHttp2, requestHttp2, responseOf } from "../support/http2.ts";
import { directoryWithPackages } from "../support/packages.ts";
import { MEMBERS, MiB, openRequest, openWebSocket, pour, whenStalled } from "../support/passing-through.ts";
import { memoryOf } from "../support/processes.ts";
import { site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

// The same routes twice: as a Node listener and as a fetch application.
const app = `
import { AsyncLocalStorage } from "node:async_hooks";
import { subscribe } from "node:diagnostics_channel";
import { once } from "node:events";
import { createServer, IncomingMessage, Server, ServerResponse } from "node:http";
import { pipeline } from "node:stream/promises";
import { WebSocketServer } from "ws";

const notes = {};
const gates = {};
const gate = (name) => (gates[name] ??= Promise.withResolvers());
export const noted = () => notes;
export const open = (req) => gate(req.query).resolve();
export const isMember = (value) => value === "member";

// As tracers do it.
const trace = new AsyncLocalStorage();
const { emit } = Server.prototype;
Server.prototype.emit = function (event, ...args) {
  return trace.run(event + " " + args[0]?.url, () => emit.call(this, event, ...args));
};
for (const name of ["request.start", "response.finish"]) {
  subscribe("http.server." + name, ({ request, server }) => {
    if (request.url.startsWith("/traced")) (notes[request.url] ??= []).push(server instanceof Server && name);
  });
}

const states = [];
export const closing = createServer(async (req, res) => {
  closing.close((error) => states.push("closed " + error));
  await new Promise((resolve) => setImmediate(resolve));
  states.push("answered");
  res.end();
});
export async function lives() {
  const servers = [createServer(), createServer(), createServer()];
  const look = (server) => [server.listening, server.address()];
  const before = look(servers[0]);
  await Promise.all([0, undefined, "/run/app.sock"].map((at, index) => once(servers[index].listen(at), "listening")));
  const during = servers.map(look);
  const twice = await Promise.try(() => servers[0].listen(0)).catch((error) => error.code);
  const close = () => new Promise((resolve) => servers[0].close((error) => resolve(error?.code ?? "closed")));
  const closes = [await close(), await close()];
  const after = look(servers[0]);
  await once(servers[0].listen("3000"), "listening");
  return { before, during, twice, closes, after, again: servers[0].address().port, states };
}
closing.listen(0);

async function* flood(name, size) {
  notes[name] = 0;
  try {
    while (notes[name] < size) {
      notes[name] += 65536;
      yield Buffer.alloc(65536);
    }
  } finally {
    notes[name + " released"] = true;
  }
}

async function count(name, body) {
  let length = 0;
  await gate(name).promise;
  try {
    for await (const chunk of body) length += chunk.length;
  } catch {
    notes[name] = "broken";
  }
  return String(length);
}

export async function listener(req, res) {
  const { pathname, searchParams } = new URL(req.url, "http://any");
  const name = searchParams.get("name");
  switch (pathname) {
    case "/cookies": return res.writeHead(201, { "set-cookie": ["a=1", "b=2"] }).end("baked");
    case "/empty": return res.writeHead(204).end();
    case "/echo": return req.pipe(res);
    case "/flood": return pipeline(flood(name, Number(searchParams.get("size"))), res).catch(() => {});
    case "/count": return res.end(await count(name, req));
    case "/wait":
      notes[name] = "waiting";
      return res.on("close", () => (notes[name] = "aborted"));
    case "/throw": throw new Error("listener before the head");
    case "/break":
      res.write("part");
      await gate(name).promise;
      throw new Error("listener after the head");
    case "/short": return res.writeHead(200, { "content-length": 9 }).end("part");
    case "/long": return res.writeHead(200, { "content-length": 2 }).end("part");
    case "/framed":
      res.writeEarlyHints({ link: "</a.css>; rel=preload" });
      res.writeHead(200, { "transfer-encoding": "chunked", connection: "close", trailer: "x-sum" }).write("one ");
      res.addTrailers({ "x-sum": "1" });
      return res.end("two");
    case "/events":
      notes[name] = [];
      for (const event of ["finish", "close"]) res.on(event, () => notes[name].push(event));
      return res.end("done");
    case "/timeout": return res.setTimeout(50, () => res.writeHead(503).end());
    case "/traced": return res.end(trace.getStore());
    case "/assign":
      Object.assign(req.socket, { encrypted: !req.socket.encrypted, authorized: true });
      return res.end(JSON.stringify([req.socket.encrypted, req.socket.authorized, req.socket.server instanceof Server]));
    case "/socket": {
      const { remoteAddress, localPort, encrypted = false } = req.socket;
      const isReal = req instanceof IncomingMessage && res instanceof ServerResponse;
      return res.end(JSON.stringify({ remoteAddress, localPort, encrypted, isReal }));
    }
    default: res.end(JSON.stringify({ target: req.url, headers: req.headers }));
  }
}

export default {
  async fetch(request) {
    const { pathname, search, searchParams, origin } = new URL(request.url);
    const name = searchParams.get("name");
    switch (pathname) {
      case "/cookies": return new Response("baked", { status: 201, headers: [["set-cookie", "a=1"], ["set-cookie", "b=2"]] });
      case "/empty": return new Response(null, { status: 204 });
      case "/echo": return new Response(request.body);
      case "/flood": return new Response(ReadableStream.from(flood(name, Number(searchParams.get("size")))));
      case "/count": return new Response(await count(name, request.body));
      case "/wait":
        notes[name] = "waiting";
        await once(request.signal, "abort");
        return new Response((notes[name] = "aborted"));
      case "/throw": throw new Error("fetch before the head");
      case "/break": return new Response(ReadableStream.from((async function* () {
        yield Buffer.from("part");
        await gate(name).promise;
        throw new Error("fetch after the head");
      })()));
      case "/nothing": return undefined;
      default: return Response.json({ target: pathname + search, origin, headers: Object.fromEntries(request.headers) });
    }
  },
};

export const httpServer = createServer(listener);
const verifyClient = ({ req }) => req.url !== "/refused";
new WebSocketServer({ server: httpServer, verifyClient }).on("connection", (socket, req) => {
  notes["trace of " + req.url] = trace.getStore();
  socket.on("message", (message) => socket.send(String(message) === "who" ? req.url + " " + req.socket.remoteAddress : message));
  socket.on("close", (code) => (notes[req.url] = code));
});
`;

const config = (routes = "") =>
  site({
    tls: true,
    handlers: ["noted", "open", "lives"],
    global: `
      http_body_max 100m
      worker_drain_timeout 2s
      server plain {
        bind 127.0.0.1 0
        tls no
      }
      domain * {
        attach plain
        mount / listener
      }
      ${MEMBERS}`,
    routes: `
      return ^/[a-z]+/admin 403
      mount /listener/ listener
      mount /fetch/ default
      mount /server/ httpServer
      mount /closing/ closing
      mount /listener/members/ listener members
      mount /fetch/members/ default members
      ${routes}`,
  });

const server = await startServer(suite, { directory: directoryWithPackages(), app, config: config() });
const [worker] = server.children("worker");
const note = async (name) => (await server.request("/noted")).json()[name];
const untilNoted = (name, value) => until(async () => (await note(name)) === value, `${name} to be ${value}`);
const lax = { rejectUnauthorized: false };

for (const kind of ["listener", "fetch"]) {
  const request = (path, options) => server.request(`/${kind}${path}`, options);
  const open = (t, path, options) => openRequest(t, server.url(`/${kind}${path}`), options);

  test(`${kind}: it sees the path without the prefix, and normalised where that has dot segments`, async () => {
    assert.equal((await request("/x/..//%61dmin")).status, 403);
    for (const [sent, seen] of [
      ["/", "/"],
      ["//a/./b/../%63?d=%2F&e", "/a/c?d=%2F&e"],
      ["/%2561dmin/%252e%252e", "/%2561dmin/%252e%252e"],
      ["/x%5C..%5Cadmin", "/x%5C..%5Cadmin"],
      ["/a%3Fb%23c;d%20%C3%A9@", "/a%3Fb%23c;d%20%C3%A9@"],
    ]) {
      assert.equal((await request(sent)).json().target, seen);
    }
  });

  test(`${kind}: an authentication guards it, however the path is spelt`, async () => {
    for (const path of ["/members/a", "/%6Dembers/a", "/x/../members%2Fa"]) {
      assert.equal((await request(path)).status, 403);
    }
    assert.equal((await request("/members/a", { headers: { "x-role": "member" } })).json().target, "/a");
  });

  test(`${kind}: forwarding headers are the server's own`, async () => {
    const forged = { "x-forwarded-for": "192.0.2.1", "x-forwarded-prefix": "/forged", forwarded: "for=192.0.2.1" };
    const { headers } = (await request("/", { headers: forged })).json();
    assert.deepEqual(
      [headers["x-forwarded-for"], headers["x-forwarded-proto"], headers["x-forwarded-prefix"], headers.forwarded],
      ["127.0.0.1", "https", `/${kind}`, undefined],
    );
  });

  test(`${kind}: status and cookies arrive with the server's own headers, and HEAD and 204 have no body`, async () => {
    for (const [method, body] of Object.entries({ GET: "baked", HEAD: "" })) {
      const { status, headers, text } = await request("/cookies", { method });
      assert.deepEqual([status, headers["set-cookie"], text], [201, ["a=1", "b=2"], body]);
      assert.match(headers["strict-transport-security"], /max-age/);
    }
    assert.equal((await request("/empty")).status, 204);
  });

  test(`${kind}: both directions stream at once`, async (t) => {
    const { outgoing, response } = open(t, "/echo", { method: "POST" });
    outgoing.write("ping");
    const incoming = await response;
    assert.equal(String(await once(incoming, "data")), "ping");
    outgoing.end("pong");
    assert.equal(await text(incoming), "pong");
  });

  test(`${kind}: a slow reader holds it back in bounded memory, and leaving releases it`, async (t) => {
    const before = memoryOf(worker);
    const name = `${kind}-flood`;
    const { outgoing, response } = open(t, `/flood?name=${name}&size=${256 * MiB}`);
    outgoing.end();
    await response;
    assert.ok((await whenStalled(() => note(name))) < 64 * MiB);
    assert.ok(memoryOf(worker) - before < 32 * MiB);
    outgoing.destroy();
    await untilNoted(`${name} released`, true);
    assert.equal((await request(`/flood?name=whole&size=${16 * MiB}`)).bytes.length, 16 * MiB);
  });

  test(`${kind}: an upload waits until it is read`, async (t) => {
    const { outgoing, response } = open(t, `/count?name=${kind}-upload`, { method: "POST" });
    const progress = pour(outgoing, 64 * MiB);
    assert.ok((await whenStalled(() => progress.sent)) < 48 * MiB);
    await server.request(`/open?${kind}-upload`);
    assert.equal(await text(await response), String(64 * MiB));
  });

  test(`${kind}: it learns of a client that leaves, and of an upload that is broken off`, async (t) => {
    const waiting = open(t, `/wait?name=${kind}-left`).outgoing.end();
    await untilNoted(`${kind}-left`, "waiting");
    waiting.destroy();
    await untilNoted(`${kind}-left`, "aborted");

    await server.request(`/open?${kind}-cut`);
    const { outgoing } = open(t, `/count?name=${kind}-cut`, { method: "POST", headers: { expect: "100-continue" } });
    await once(outgoing, "continue");
    outgoing.write("part", () => outgoing.destroy());
    await untilNoted(`${kind}-cut`, "broken");
  });

  test(`${kind}: over HTTP/2 it streams both ways, is held back, and learns of a reset`, async (t) => {
    const session = await connectHttp2(t, server.url());
    const { status, headers } = await requestHttp2(session, `/${kind}/cookies`, { method: "HEAD" });
    assert.deepEqual([status, headers["set-cookie"]], [201, ["a=1", "b=2"]]);
    const cookies = await requestHttp2(session, `/${kind}/`, { headers: { cookie: ["a=1", "b=2"] } });
    assert.equal(cookies.json().headers.cookie, "a=1; b=2");

    const echo = session.request({ ":method": "POST", ":path": `/${kind}/echo` });
    pour(echo, 8 * MiB);
    assert.equal((await responseOf(echo)).bytes.length, 8 * MiB);

    const name = `${kind}-h2-flood`;
    const slow = session.request({ ":path": `/${kind}/flood?name=${name}&size=${256 * MiB}` }).on("error", () => {});
    assert.ok((await whenStalled(() => note(name))) < 64 * MiB);
    slow.destroy();
    await untilNoted(`${name} released`, true);
  });

  test(`${kind}: an error gives 500 before the head and a broken response after it, and is logged`, async (t) => {
    assert.equal((await request("/throw")).status, 500);
    assert.match((await server.waitForLog(new RegExp(`^mount .* failed: ${kind} before`))).stack, /app\.ts:\d+/);

    const { outgoing, response } = open(t, `/break?name=${kind}-break`);
    outgoing.end();
    const broken = assert.rejects(text(await response), { code: "ECONNRESET" });
    await server.request(`/open?${kind}-break`);
    await broken;
    await server.waitForLog(new RegExp(`${kind} after the head`));
  });
}

test("a listener gets Node's own objects, and a socket that describes the connection", async () => {
  const facts = { remoteAddress: "127.0.0.1", isReal: true };
  const secure = await server.request("/listener/socket");
  assert.deepEqual(secure.json(), { ...facts, localPort: server.port(), encrypted: true });
  const plain = await server.request("/socket", { server: "plain" });
  assert.deepEqual(plain.json(), { ...facts, localPort: server.port("plain"), encrypted: false });
});

test("an application may assign what a TLS socket says of itself", async () => {
  assert.deepEqual((await server.request("/assign", { server: "plain" })).json(), [true, true, true]);
  assert.deepEqual((await server.request("/listener/assign")).json(), [false, true, true]);
});

test("a tracer that wraps emit or subscribes to Node's channels sees each request", async (t) => {
  for (const kind of ["listener", "server"]) {
    assert.equal((await server.request(`/${kind}/traced?${kind}`)).text, `request /traced?${kind}`);
    assert.deepEqual(await note(`/traced?${kind}`), ["request.start", "response.finish"]);
  }
  await openWebSocket(t, server.url("/server/watched"), lax);
  assert.equal(await note("trace of /watched"), "upgrade /watched");
});

test("listen() and close() behave as on a real server, and close() waits for a request", async () => {
  await server.request("/closing/");
  const { during, ...rest } = (await server.request("/lives")).json();
  assert.deepEqual(rest, {
    before: [false, null],
    twice: "ERR_SERVER_ALREADY_LISTEN",
    closes: ["closed", "ERR_SERVER_NOT_RUNNING"],
    after: [false, null],
    again: 3000,
    states: ["answered", "closed undefined"],
  });
  const [[, first], [, second], unix] = during;
  assert.ok(first.port > 0 && second.port > 0 && first.port !== second.port);
  assert.deepEqual(unix, [true, "/run/app.sock"]);
});

test("a listener's response finishes and closes once, and times out if told to", async () => {
  for (const method of ["GET", "HEAD"]) {
    await server.request(`/listener/events?name=${method}`, { method });
    assert.deepEqual(await note(method), ["finish", "close"]);
  }
  assert.equal((await server.request("/listener/timeout")).status, 503);
});

test("framing stays the server's, whatever a listener says of it", async () => {
  const client = await RawClient.connect(server.port("plain"));
  client.send("GET /framed HTTP/1.1\r\nhost: a\r\n\r\nGET /framed HTTP/1.0\r\n\r\n");
  assert.match(
    await client.closed(),
    /^HTTP\/1.1 200 .*\r\n\r\n4\r\none \r\n3\r\ntwo\r\n0\r\n\r\nHTTP\/1.1 200 .*\r\n\r\none two$/s,
  );

  await assert.rejects(server.request("/listener/short"), { code: "ECONNRESET" });
  await server.waitForLog(/shorter than its content-length/);
  await assert.rejects(server.request("/listener/long"), { code: "ECONNRESET" });
  await server.waitForLog(/longer than its content-length/);
});

test("fetch gets the client's origin, and what a Request or a Response cannot be is refused", async () => {
  assert.equal((await server.request("/fetch/")).json().origin, server.url());
  assert.equal((await server.request("/fetch/", { method: "TRACE" })).status, 501);
  assert.equal((await server.request("/fetch/", { headers: { host: "localhost:99999" } })).status, 400);
  assert.equal((await server.request("/fetch/nothing")).status, 500);
  await server.waitForLog(/fetch did not return a Response/);
});

test("an http.Server gets requests and WebSockets, and may refuse one", async (t) => {
  assert.equal((await server.request("/server/a")).json().target, "/a");
  assert.equal((await server.request("/server/throw")).status, 500);
  await assert.rejects(openWebSocket(t, server.url("/server/refused"), lax), /401/);

  const { socket, ask, closed } = await openWebSocket(t, server.url("/server/chat"), lax);
  assert.equal(await ask("who"), "/chat 127.0.0.1");
  assert.equal((await ask("x".repeat(4 * MiB))).length, 4 * MiB);
  socket.close(4000);
  assert.equal(await closed, 4000);
  await untilNoted("/chat", 4000);

  (await openWebSocket(t, server.url("/server/dropped"), lax)).socket.terminate();
  await untilNoted("/dropped", 1006);
});

test("an export that is no application fails the load, with its line", async () => {
  server.write({ "app.ts": `${app}\nexport const port = 3000;`, "redoubt.conf": config("mount /port/ port") });
  await assert.rejects(server.reload(), /redoubt\.conf:\d+: cannot mount "port": it is not a \(req, res\) function/);
  assert.doesNotMatch(server.logs.map(({ msg }) => msg).join("\n"), /sandbox denied|uncaught/);
});

test("a mounted WebSocket survives a reload until the drain deadline, then closes with 1001", async (t) => {
  const { ask, closed } = await openWebSocket(t, server.url("/server/reload"), lax);
  server.write({ "redoubt.conf": config() });
  await server.reload();
  assert.equal(await ask("after"), "after");
  assert.equal(await closed, 1001);
});
