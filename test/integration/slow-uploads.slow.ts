// Bodies that take longer than the time-outs do, and WebSocket messages in very many pieces.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { buffer } from "node:stream/consumers";
import { before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocketServer } from "ws";
import { connectTls, RawClient } from "../support/client.ts";
import { startFront, startMinion } from "../support/cluster.ts";
import { connectHttp2, responseOf } from "../support/http2.ts";
import { memoryOf } from "../support/processes.ts";
import { site, startServer, suiteScope } from "../support/server.ts";

const MEBIBYTE = 1024 * 1024;
const app = `
  import { setTimeout as sleep } from "node:timers/promises";
  import { websocket } from "redoubt";
  export const count = async (req) => String((await req.bytes()).length);
  export const late = async (req) => { await sleep(4000); return count(req); };
  export const socket = () => websocket({ message: (socket, message) => socket.send("<" + message.length + ">") });`;

const scope = suiteScope();
let upstream;

before(async () => {
  upstream = http.createServer((request, response) =>
    buffer(request).then(
      ({ length }) => response.end(String(length)),
      () => {},
    ),
  );
  new WebSocketServer({ server: upstream, maxFragments: 0 }).on("connection", (socket) =>
    socket.on("error", () => {}).on("message", ({ length }) => socket.send(`<${length}>`)),
  );
  await once(upstream.listen(0, "127.0.0.1").unref(), "listening");
});

function options(global) {
  const routes = `proxy /proxied/ http://127.0.0.1:${upstream.address().port}\n route /late {\n handler late\n stream_body yes\n }`;
  return { app, config: site({ tls: true, handlers: ["count", "socket"], routes, global }) };
}

/** Writes `pieces` of `size` bytes, five a second, until it is answered. Resolves with the status and the text. */
const CLIENTS = {
  async "HTTP/1.1"(_t, server, path, pieces, size) {
    const client = new RawClient(await connectTls(server.port()));
    client.send(`POST ${path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n`);
    for (let piece = 0; piece < pieces && client.received === ""; piece++) {
      if (size > 0) client.send(`${size.toString(16)}\r\n${"a".repeat(size)}\r\n`);
      await sleep(200);
    }
    if (client.received === "") client.send("0\r\n\r\n");
    return /^HTTP\/1.1 (\d+).*?\r\n\r\n(.*)/s.exec(await client.closed()).slice(1);
  },
  async "HTTP/2"(t, server, path, pieces, size) {
    const stream = (await connectHttp2(t, server.url())).request({ ":method": "POST", ":path": path });
    const response = responseOf(stream);
    let isAnswered = false;
    stream.on("response", () => (isAnswered = true));
    for (let piece = 0; piece < pieces && !isAnswered; piece++) {
      if (size > 0) stream.write(Buffer.alloc(size));
      await sleep(200);
    }
    stream.end();
    const { status, text } = await response;
    return [String(status), text];
  },
};

async function expectOfEach(t, server, paths, pieces, size, expected) {
  const check = async (name, path) =>
    assert.deepEqual([name, path, ...(await CLIENTS[name](t, server, path, pieces, size))], [name, path, ...expected]);
  await Promise.all(Object.keys(CLIENTS).flatMap((name) => paths.map((path) => check(name, path))));
}

/** A client's frame of up to 125 bytes, masked with zeros. */
const fragment = (first, payload) => `${String.fromCharCode(first, 0x80 | payload.length)}\0\0\0\0${payload}`;

async function openWebSocket(t, server, path) {
  const client = new RawClient(await connectTls(server.port()));
  t.after(() => client.socket.destroy());
  const key = `sec-websocket-version: 13\r\nsec-websocket-key: ${"A".repeat(22)}==`;
  client.send(`GET ${path} HTTP/1.1\r\nhost: localhost\r\nupgrade: websocket\r\nconnection: upgrade\r\n${key}\r\n\r\n`);
  await client.waitFor(/^HTTP\/1.1 101/);
  return client;
}

const PACE = "http_body_idle_timeout 2s\nhttp_body_min_rate 1k\nhttp_body_max 8M\nwebsocket_maxframe 1M";
const PATHS = ["/count", "/proxied/"];

for (const where of ["on one machine", "in a cluster"]) {
  describe(where, { concurrency: true }, () => {
    let server;
    before(async () => {
      server = await (where === "in a cluster" ? startFront : startServer)(scope, options(PACE));
      if (where === "in a cluster") await startMinion(scope, server);
    });

    test("a steady upload may take any time", (t) => expectOfEach(t, server, PATHS, 25, 1000, ["200", "25000"]));

    test("silence gets 408", (t) => expectOfEach(t, server, PATHS, 100, 0, ["408", ""]));

    test("a trickle gets 408", async (t) => {
      await expectOfEach(t, server, PATHS, 100, 20, ["408", ""]);
      await server.waitForLog(/^answered 408: .*http_body_min_rate/);
    });

    test("a fast start earns no right to trickle", async () => {
      const client = new RawClient(await connectTls(server.port()));
      client.send(`POST /count HTTP/1.1\r\nhost: localhost\r\ncontent-length: 900000\r\n\r\n${"a".repeat(800_000)}`);
      await client.waitFor(/^HTTP\/1.1 408/);
    });

    test("time in which the application does not read is not the client's", async (t) => {
      const invited = new RawClient(await connectTls(server.port()));
      invited.send("POST /late HTTP/1.1\r\nhost: localhost\r\ncontent-length: 2\r\nexpect: 100-continue\r\n\r\n");
      await expectOfEach(t, server, ["/late"], 1, 4 * MEBIBYTE, ["200", String(4 * MEBIBYTE)]).finally(async () => {
        await invited.waitFor(/^HTTP\/1.1 100/);
        await invited.send("ab").waitFor(/HTTP\/1.1 200/);
      });
    });

    test("a WebSocket message may come in 100,000 fragments", async (t) => {
      for (const path of ["/socket", "/proxied/"]) {
        const client = await openWebSocket(t, server, path);
        client.send(fragment(0x01, "a") + fragment(0x00, "b").repeat(99_998) + fragment(0x80, "c"));
        await client.waitFor(/<100000>$/);
      }
    });
  });
}

test("http_body_timeout is a total, whatever the rate", async (t) => {
  const server = await startServer(t, options("http_body_timeout 3s"));
  await Promise.all([
    expectOfEach(t, server, PATHS, 100, 10_000 / 5, ["408", ""]),
    expectOfEach(t, server, PATHS, 3, 1, ["200", "3"]),
  ]);
  await server.waitForLog(/^answered 408: .*http_body_timeout/);
});

test("tiny and empty fragments take little more memory than their bytes", async (t) => {
  const server = await startServer(t, options(PACE));
  const [worker] = server.children("worker");
  async function sendUnfinished(fragments) {
    const client = await openWebSocket(t, server, "/socket");
    await client.send(fragment(0x02, "") + fragments + fragment(0x89, "seen")).waitFor(/seen$/);
    return client;
  }
  const tiny = fragment(0x00, "a").repeat(MEBIBYTE);
  await sendUnfinished(tiny);
  const before = memoryOf(worker);
  const client = await sendUnfinished(tiny);
  await sendUnfinished(fragment(0x00, "").repeat(4 * MEBIBYTE));
  const growth = memoryOf(worker) - before;
  t.diagnostic(`it grew by ${growth} bytes`);
  assert.ok(growth < 64 * MEBIBYTE, `it grew by ${growth} bytes`);
  await client.send(fragment(0x80, "")).waitFor(/<1048576>$/);
});
