// Clients that read slowly, so that megabytes of a finished response are still in the server's kernel.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import net from "node:net";
import { duplexPair } from "node:stream";
import { buffer } from "node:stream/consumers";
import { before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocket, WebSocketServer } from "ws";
import { connectTls, request } from "../support/client.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { descriptorsOf } from "../support/processes.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { slowLink } from "../support/slow-link.ts";
import { until } from "../support/wait.ts";

const SIZE = 3_000_000;
const LARGE = 24_000_000;
/** A download takes 7.5 s: longer than the idle time, the notice of a GOAWAY and the linger together. */
const RATE = 400_000;
const content = randomBytes(SIZE);

const app = `
  import { readFileSync } from "node:fs";
  import { reply, websocket } from "redoubt";
  const content = readFileSync("public/file");
  export const whole = () => content;
  export const part = () => content.subarray(0, 100_000);
  export async function* stream() { for (let at = 0; at < content.length; at += 50_000) yield content.subarray(at, at + 50_000); }
  export const lingering = () => reply(200, (async function* () { yield "whole"; await new Promise(() => {}); })(), { "content-length": "5" });
  export async function* endless() { for (;;) yield content; }
  export const closing = () => websocket({ open(socket) { socket.send(content); socket.close(4000); } });
  export const open = () => websocket({ open(socket) { socket.send(content); } });
  export function raw(connection) { connection.resume().end(content); }`;

const scope = suiteScope();
let upstream;

before(async () => {
  upstream = createServer((_request, response) => response.end(content));
  new WebSocketServer({ server: upstream }).on("connection", (socket, { url }) => {
    socket.on("error", () => {});
    // The second is more than the kernel takes, so that some of it waits in the tunnel.
    socket.send(url.endsWith("twice") ? Buffer.concat([content, content]) : content);
    if (url.endsWith("closing")) socket.close(4000);
  });
  await once(upstream.listen(0, "127.0.0.1").unref(), "listening");
});

function start(t, global) {
  const routes = ["whole", "part", "stream", "lingering", "endless", "closing", "open"].map(
    (name) => `route /${name} {\n handler ${name}\n }`,
  );
  const domain = (name) => `domain * {
    attach ${name}
    accesslog access.log
    filemap /public/ public
    proxy /proxied/ http://127.0.0.1:${upstream.address().port}
    ${routes.join("\n")}
  }`;
  const config = `
    workers 1
    load app.ts
    unveil public r
    ${global}
    server secure {\n bind 127.0.0.1 0\n }
    server plain {\n bind 127.0.0.1 0\n tls no\n }
    server raw {\n bind 127.0.0.1 0 raw\n tls no\n }
    ${domain("secure")}
    ${domain("plain")}`;
  return startServer(t, { config, app, files: { "public/file": content, "public/large": Buffer.alloc(LARGE) } });
}

/** A client's frames are what turns an early close into a reset. */
function keepDoing(t, action) {
  const timer = setInterval(action, 200);
  t.after(() => clearInterval(timer));
}

async function overHttp2(t, port, path, headers, window = 6 * 1024 * 1024) {
  const session = await connectHttp2(t, `https://127.0.0.1:${port}`, {
    settings: { initialWindowSize: window },
    maxOutstandingSettings: 1000,
  });
  session.setLocalWindowSize(window);
  keepDoing(t, () => session.destroyed || session.settings({}));
  return (await requestHttp2(session, path, { headers })).bytes;
}

const overHttp1 = (scheme) => async (_t, port, path, headers) =>
  (await request(`${scheme}://127.0.0.1:${port}${path}`, { headers })).bytes;

async function overWebSocket(t, port, path, code) {
  const socket = new WebSocket(`wss://127.0.0.1:${port}${path}`, { rejectUnauthorized: false });
  let message = Buffer.alloc(0);
  socket.on("message", (data) => (message = data));
  keepDoing(t, () => socket.readyState === socket.OPEN && socket.send("typing"));
  assert.equal((await once(socket, "close"))[0], code);
  return message;
}

function overRaw(t, port) {
  const socket = net.connect(port, "127.0.0.1");
  keepDoing(t, () => socket.writable && socket.write("typing"));
  return buffer(socket);
}

const HTTP = [
  ["HTTP/2", "secure", overHttp2],
  ["HTTP/1.1 over TLS", "secure", overHttp1("https")],
  ["plain HTTP/1.1", "plain", overHttp1("http")],
];
const PATHS = ["/public/file", "/whole", "/stream", "/proxied/"];
const DOWNLOADS = [
  ...HTTP.flatMap(([name, server, client]) =>
    PATHS.map((path) => [`${path} in ${name}`, server, (t, port) => client(t, port, path)]),
  ),
  ["a WebSocket that closes", "secure", (t, port) => overWebSocket(t, port, "/closing", 4000)],
  ["a relayed WebSocket that closes", "secure", (t, port) => overWebSocket(t, port, "/proxied/closing", 4000)],
  ["a raw protocol", "raw", overRaw],
];

/** Runs them all at once, does `meanwhile` when all have begun, and names those that did not arrive whole. */
async function damagedOf(t, server, downloads, meanwhile) {
  const links = await Promise.all(downloads.map(([, name]) => slowLink(t, server.port(name), RATE)));
  const outcomes = downloads.map(([name, , download, expected = content], index) =>
    download(t, links[index].port).then(
      (bytes) => (bytes.equals(expected) ? [] : `${name}: ${bytes.length} bytes`),
      (error) => `${name}: ${error.message}`,
    ),
  );
  await until(() => links.every(({ passed }) => passed > 50_000), "every download to begin");
  await meanwhile?.();
  return (await Promise.all(outcomes)).flat();
}

/** The byte counts in the access log, of the requests whose line has `mark`. */
function loggedBytes(server, mark) {
  const lines = server.linesOf("access.log").filter((line) => line.includes(mark));
  return lines.map((line) => Number(/" 200 (\d+) /.exec(line)[1]));
}

async function bytesLoggedFor(server, agent) {
  return (
    await until(() => loggedBytes(server, `"${agent}"`).length > 0 && loggedBytes(server, `"${agent}"`), agent)
  )[0];
}

describe("with short time-outs", () => {
  let server;
  before(async () => {
    server = await start(scope, "http_keepalive_time 200ms\nhttp_send_timeout 3s");
  });

  test("slow downloads arrive whole, and are logged so", async (t) => {
    assert.deepEqual(await damagedOf(t, server, DOWNLOADS), []);
    const count = HTTP.length * PATHS.length;
    await until(() => loggedBytes(server, '" 200 ').length === count, "the access log");
    assert.deepEqual(loggedBytes(server, '" 200 '), Array(count).fill(SIZE));
  });

  test("a stream whose window is used up is not reset while its client is still reading", async (t) => {
    const { port } = await slowLink(t, server.port("secure"), RATE / 2);
    // The client opens the window again after half of it, which takes longer than http_send_timeout.
    const bytes = await overHttp2(t, port, "/public/file", { range: "bytes=0-2099999" }, 2_000_000);
    assert.equal(bytes.length, 2_100_000);
  });

  test("a client that has stopped reading is dropped, wherever the rest is waiting", async (t) => {
    const sockets = () => descriptorsOf(server.children("worker")[0]).length;
    const idle = sockets();
    for (const [name, listener, client] of HTTP) {
      for (const path of ["/public/file", "/public/large"]) {
        const link = await slowLink(t, server.port(listener), RATE);
        client(t, link.port, path, { "user-agent": `stopped ${path} ${name}` }).catch(() => {});
        await until(() => link.passed > 50_000, "the download to begin");
        link.rate = 0;
      }
    }
    for (const [name] of HTTP) {
      assert.ok((await bytesLoggedFor(server, `stopped /public/file ${name}`)) < SIZE / 2);
      assert.ok((await bytesLoggedFor(server, `stopped /public/large ${name}`)) < SIZE / 2);
    }
    await until(() => sockets() <= idle, "the worker to be rid of the clients");
  });

  test("the access log has the bytes that were sent to a client that left", async (t) => {
    const cases = HTTP.flatMap((http) => [...PATHS, "/public/large"].map((path) => [path, ...http]));
    const leave = async ([path, name, listener, client]) => {
      const link = await slowLink(t, server.port(listener), RATE);
      const agent = `left ${path} ${name}`;
      client(t, link.port, path, { "user-agent": agent }).catch(() => {});
      await until(() => link.passed > 300_000, "the download to begin");
      link.cut();
      const logged = await bytesLoggedFor(server, agent);
      // The relay's own kernel has received more than was passed on.
      return logged > 0.95 * link.passed && logged < link.passed + SIZE / 3 ? [] : `${agent}: ${logged}`;
    };
    assert.deepEqual((await Promise.all(cases.map(leave))).flat(), []);
  });

  test("the access log has the bytes that were sent on a stream that was reset", async (t) => {
    const session = await connectHttp2(t, server.url("", "secure"), { settings: { initialWindowSize: 1000 } });
    const stream = session.request({ ":path": "/public/large", "user-agent": "reset" });
    await once(stream, "readable");
    stream.close(8);
    const logged = await bytesLoggedFor(server, "reset");
    assert.ok(logged >= 1000 && logged < 60_000, `${logged} bytes`);
  });
});

test("a response that was written whole is logged once, though its worker is killed before it has been sent", async (t) => {
  const server = await start(t, "");
  for (const [name, listener, client] of HTTP.slice(1)) {
    const link = await slowLink(t, server.port(listener), RATE);
    client(t, link.port, "/public/file", { "user-agent": name }).catch(() => {});
    await until(() => link.passed > 50_000, "the download to begin");
    link.rate = 0;
  }
  const session = await connectHttp2(t, server.url("", "secure"), { settings: { initialWindowSize: 90_000 } });
  session.on("error", () => {}).setLocalWindowSize(90_000);
  const stream = session.request({ ":path": "/part", "user-agent": "HTTP/2" }).on("error", () => {});
  await until(() => stream.readableLength > 70_000, "the last piece of the body to begin");
  const { text } = await request(server.url("/lingering", "plain"), { headers: { "user-agent": "lingering" } });
  assert.equal(text, "whole");

  process.kill(server.children("worker")[0], "SIGKILL");
  await server.waitForLog(/is serving again/);
  await server.stop();
  const logged = [...HTTP.map(([name]) => name), "lingering"].map((agent) => loggedBytes(server, `"${agent}"`));
  assert.deepEqual(logged, [[100_000], [SIZE], [SIZE], [5]]);
});

test("a client that has all of a download in its own kernel can still send while it reads", async (t) => {
  const server = await start(t, "http_keepalive_time 200ms");
  const { port } = await slowLink(t, server.port("secure"), 25_000);
  const bytes = await overHttp2(t, port, "/public/file", { range: "bytes=0-199999" });
  assert.equal(bytes.length, 200_000);
});

test("slow downloads arrive whole across a reload", async (t) => {
  const server = await start(t, "worker_drain_timeout 60s");
  const [old] = server.children("worker");
  assert.deepEqual(await damagedOf(t, server, DOWNLOADS, () => server.reload()), []);
  await until(() => !server.children("worker").includes(old), "the old worker to exit");
});

test("slow downloads arrive whole across a stop, and WebSockets get their close frame after them", async (t) => {
  const server = await start(t, "worker_stop_timeout 60s");
  const twice = Buffer.concat([content, content]);
  const downloads = [
    // That one may get the stop's close frame ahead of its upstream's.
    ...DOWNLOADS.filter(([name]) => name !== "a relayed WebSocket that closes"),
    ["an open WebSocket", "secure", (t, port) => overWebSocket(t, port, "/open", 1001)],
    ["an open relayed WebSocket", "secure", (t, port) => overWebSocket(t, port, "/proxied/twice", 1001), twice],
  ];
  assert.deepEqual(await damagedOf(t, server, downloads, () => server.process.kill("SIGTERM")), []);
  assert.equal((await server.exited()).status, 0);
  assert.doesNotMatch(server.transcript, /cut off/);
});

test("a stop waits for a client that has closed its own half", async (t) => {
  const server = await start(t, "worker_stop_timeout 60s");
  const link = await slowLink(t, server.port("plain"), 2 * RATE);
  const socket = net.connect(link.port, "127.0.0.1").end("GET /public/file HTTP/1.0\r\nuser-agent: half\r\n\r\n");
  const received = buffer(socket);
  await until(() => link.passed > 0, "the download to begin");
  await server.stop();
  assert.ok(link.passed > SIZE / 2, `it stopped after ${link.passed} bytes`);
  assert.ok((await received).subarray(-SIZE).equals(content));
  assert.equal(await bytesLoggedFor(server, "half"), SIZE);
});

test("close_notify is sent even if the response has just filled the socket", async (t) => {
  const config = site({ tls: true, handlers: ["sized"] }).replace("bind 127.0.0.1 0", "bind_unix tls.sock");
  const server = await startServer(t, {
    config,
    app: "export const sized = (req) => Buffer.alloc(Number(req.query));",
  });
  const ALERT = 21;
  const ALERT_RECORD = 31;
  async function endsWithAlert(size) {
    const wire = net.connect(server.path("tls.sock"));
    const [inner, outer] = duplexPair();
    const chunks = [];
    wire.on("data", (chunk) => chunks.push(chunk)).on("data", (chunk) => outer.write(chunk));
    outer.pipe(wire);
    // TLS 1.2 shows a record's type.
    const client = await connectTls(0, { socket: inner, maxVersion: "TLSv1.2", ciphers: "ECDHE+AESGCM" });
    wire.pause();
    client.resume().write(`GET /sized?${size} HTTP/1.0\r\n\r\n`);
    // A server that is slower than this only makes the test easier.
    await sleep(500);
    await once(wire.resume(), "end");
    return Buffer.concat(chunks).at(-ALERT_RECORD) === ALERT ? [] : size;
  }
  // One of these ends just as a socket of the usual size is full.
  const sizes = Array.from({ length: 48 }, (_, index) => 128_000 + 4000 * index);
  assert.deepEqual((await Promise.all(sizes.map(endsWithAlert))).flat(), []);
});

test("a download that the drain's deadline cuts is logged, and does not look whole", async (t) => {
  const server = await start(t, "worker_drain_timeout 500ms");
  const links = await Promise.all(["secure", "plain", "secure"].map((name) => slowLink(t, server.port(name), RATE)));
  const results = Promise.allSettled([
    overHttp2(t, links[0].port, "/public/large", { "user-agent": "cut" }),
    buffer(
      net.connect(links[1].port, "127.0.0.1", function () {
        this.write("GET /endless HTTP/1.0\r\n\r\n");
      }),
    ),
    overHttp2(t, links[2].port, "/whole"),
  ]);
  const idle = await connectTls(server.port("secure"));
  t.after(() => idle.destroy());
  await until(() => links.every(({ passed }) => passed > 50_000), "every download to begin");
  links[2].rate = 0;
  await server.reload();
  await server.waitForLog(/^worker_drain_timeout cut off GET \/public\/large$/);
  await server.waitForLog(/^worker_drain_timeout cut off GET \/endless$/);
  const { unsent, address } = await server.waitForLog(/^worker_drain_timeout may have cut off GET \/whole$/);
  assert.ok(unsent > 0 && unsent < SIZE);
  assert.equal(address, "127.0.0.1");
  links[2].cut();
  assert.equal((await results)[0].status, "rejected");
  assert.ok((await bytesLoggedFor(server, "cut")) < LARGE / 2);
  assert.equal(server.logs.filter(({ msg }) => msg.includes("cut off")).length, 3);
});
