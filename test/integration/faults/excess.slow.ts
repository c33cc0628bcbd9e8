// Ten times each limit on what a client may send, with the default settings.
import assert from "node:assert/strict";
import { once } from "node:events";
import { before, describe, test } from "node:test";
import { WebSocket } from "ws";
import { withBystander } from "../../support/bystander.ts";
import { connectTls, keepAliveAgent, RawClient } from "../../support/client.ts";
import { connectHttp2, requestHttp2 } from "../../support/http2.ts";
import { END_HEADERS, END_STREAM, FRAME, FrameClient, frame, head, uint32 } from "../../support/http2-frames.ts";
import { plateau } from "../../support/plateau.ts";
import { descriptorsOf } from "../../support/processes.ts";
import { site, startServer, suiteScope } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

const KIB = 1024;
const MIB = 1024 * KIB;
const CONTINUATION = 9;
const CANCEL = 8;
const app = `
  import { reply, websocket } from "redoubt";
  const waiting = [];
  const block = Buffer.alloc(${MIB});
  export const hello = () => "hello";
  export const smuggled = () => void console.log("smuggled");
  export const form = async (req) => (await req.files()).length;
  export const hang = () => new Promise((resolve) => waiting.push(resolve));
  export const unread = (req) => new Promise((resolve) => req.signal.addEventListener("abort", resolve));
  export const headers = () => reply(200, "", { "x-large": "a".repeat(${10 * MIB}) });
  export const socket = () => websocket({
    message(client, message) {
      if (message === "flood") for (let count = 0; count < 80 && client.isOpen; count++) client.send(block);
      if (message === "release") for (const resolve of waiting.splice(0)) resolve("released");
    },
  });`;
const configure = (global) =>
  site({
    tls: true,
    global,
    handlers: ["hello", "smuggled", "form", "hang", "headers", "socket"],
    routes: `filemap /public/ public
      route /unread {\n handler unread\n stream_body yes\n }
      route /rationed {\n handler hello\n rate_limit 100 1h\n }`,
  });

const scope = suiteScope();
let server;

const filler = (length) => "a".repeat(length);
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const get = (target, fields = "") => `GET ${target} HTTP/1.1\r\nhost: localhost\r\n${fields}\r\n`;
const post = (fields, body, target = "/form") =>
  `POST ${target} HTTP/1.1\r\nhost: localhost\r\n${fields}\r\n\r\n${body}`;
const statusesIn = (text) => [...text.matchAll(/HTTP\/1\.1 (\d{3}) /g)].map((match) => Number(match[1]));
const connect = async () => new RawClient(await connectTls(server.port()));

async function openSocket(t) {
  const socket = new WebSocket(server.url("/socket"), { rejectUnauthorized: false });
  t.after(() => socket.terminate());
  await once(socket, "open");
  return socket.on("error", () => {});
}

before(async () => {
  server = await startServer(scope, { config: configure(), app, files: { "public/file": "text" } });
});

describe("HTTP/1", () => {
  const multipart = (body, boundary = "b") =>
    post(`content-type: multipart/form-data; boundary=${boundary}\r\ncontent-length: ${body.length}`, body);
  const part = (fields = "") => `--b\r\ncontent-disposition: form-data; name=a\r\n${fields}\r\n\r\n`;
  const fields = "a=1&".repeat(10_000);

  for (const [status, what, text] of [
    [431, "a head", get("/hello", `x-large: ${filler(160 * KIB)}\r\n`)],
    [431, "a head of small headers", get("/hello", "a: b\r\n".repeat(80 * KIB))],
    [414, "a target", get(`/${filler(81_920)}`)],
    [414, "a file's path", get(`/public/${filler(20_480)}`)],
    [400, "a host name", `GET /hello HTTP/1.1\r\nhost: ${filler(2530)}\r\n\r\n`],
    [413, "a body", post("content-length: 10240000", filler(10_240_000))],
    [413, "a chunked body", post("transfer-encoding: chunked", `400\r\n${filler(KIB)}\r\n`.repeat(10_000))],
    [413, "a chunk's extensions", post("transfer-encoding: chunked", `1;${filler(160 * KIB)}\r\na\r\n`)],
    [400, "trailers", post("transfer-encoding: chunked", `0\r\nx-large: ${filler(160 * KIB)}\r\n\r\n`)],
    [413, "the parts of a form", multipart(`${part().repeat(10_000)}--b--`)],
    [
      413,
      "the fields of a form",
      post(`content-type: application/x-www-form-urlencoded\r\ncontent-length: ${fields.length}`, fields),
    ],
    [413, "the headers of a part", multipart(`${part(`x-large: ${filler(160 * KIB)}\r\n`)}--b--`)],
    [413, "the text before a form", multipart(`${filler(160 * KIB)}\r\n${part()}--b--`)],
    [413, "the text after a form", multipart(`${part()}--b--\r\n${filler(160 * KIB)}`)],
    [400, "a boundary", multipart(`--${filler(2000)}--`, filler(2000))],
  ]) {
    test(`ten times the limit on ${what} gets ${status}`, (t) =>
      withBystander(t, server, async () => {
        for (const client of await Promise.all(times(3, connect))) {
          await client.send(text).waitFor(/\r\n\r\n/);
          assert.deepEqual(statusesIn(client.received), [status]);
          client.socket.destroy();
        }
      }));
  }

  test("ambiguous framing gets one refusal, and what hides behind it is never served", async (t) => {
    const hidden = get("/smuggled");
    const chunked = (body) => post("transfer-encoding: chunked", body);
    const framings = [
      ...[
        "content-length: 5\r\ntransfer-encoding: chunked",
        "transfer-encoding: chunked\r\ncontent-length: 5",
        "content-length: 5\r\ncontent-length: 0",
        "content-length: 5\r\ncontent-length: 5",
        "transfer-encoding: chunked\r\ntransfer-encoding: chunked",
        "transfer-encoding: chunked\r\ntransfer-encoding: identity",
        "transfer-encoding:\r\ncontent-length: 5",
        "transfer-encoding:\r\n chunked",
        "transfer-encoding : chunked",
        "x-note: a\ntransfer-encoding: chunked",
        "x-note: a\rtransfer-encoding: chunked",
        ...["5, 5", "+5", "-5", "0x5", "5.0", "5 5", "", "18446744073709551621"].map(
          (value) => `content-length: ${value}`,
        ),
        ...[
          "xchunked",
          "chunked, identity",
          "identity, chunked",
          "chunked, chunked",
          '"chunked"',
          "\vchunked",
          "chunked;a=b",
        ].map((value) => `transfer-encoding: ${value}`),
      ].map((lines) => post(lines, "0\r\n\r\n")),
      ...[
        "0\n\n",
        "0x0\r\n\r\n",
        "-0\r\n\r\n",
        " 0\r\n\r\n",
        "10000000000000000\r\n\r\n",
        "1\r\naXX0\r\n\r\n",
        "1\r\na\n0\r\n\r\n",
        "1;a\nb\r\na\r\n0\r\n\r\n",
        "0\r\n\rX",
      ].map(chunked),
      "POST /form HTTP/1.0\r\nconnection: keep-alive\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
    ];
    await withBystander(t, server, async () => {
      for (const framing of framings) {
        const answer = await (await connect()).send(framing + hidden).closed();
        assert.match(statusesIn(answer).join(), /^(400|501)$/, JSON.stringify(framing));
      }
    });
    await server.request("/smuggled");
    await server.waitForLog(/^smuggled$/);
    assert.equal(server.logs.filter(({ msg }) => msg === "smuggled").length, 1);
  });

  test("pipelined requests whose answers are never read are held back", (t) =>
    withBystander(
      t,
      server,
      async () => {
        const socket = await connectTls(server.port());
        const batch = get("/hello").repeat(1000);
        let sent = 0;
        const send = (error) => !error && ++sent < 1000 && socket.write(batch, send);
        socket.on("error", () => {}).write(batch, send);
        assert.ok((await plateau(() => server.request("/hello").then(() => sent))) < 1000);
        socket.destroy();
      },
      { mebibytes: 96 },
    ));
});

describe("HTTP/2", () => {
  const stream = (index) => 2 * index + 3;
  const posting = (id, path) => head(id, path, { ":method": "POST" }, END_HEADERS);
  const field = Buffer.from(`\0\x01a\x7e${filler(126)}`, "latin1");
  const floods = {
    resets: times(5000, (index) => [
      head(stream(index), "/unread"),
      frame(FRAME.reset, 0, stream(index), uint32(CANCEL)),
    ]),
    "resets that the server is made to send": times(5000, (index) => [
      head(stream(index), "/unread"),
      frame(FRAME.windowUpdate, 0, stream(index), uint32(2 ** 31 - 1)),
    ]),
    "open streams": times(1000, (index) => head(stream(index), "/unread")),
    pings: times(10_000, () => frame(FRAME.ping, 0, 0, Buffer.alloc(8))),
    settings: times(10_000, () => frame(FRAME.settings, 0, 0)),
    "invalid frames": times(1000, (index) => head(stream(index), "/hello", { connection: "close" })),
    "a head's size": [
      head(3, "/hello", {}, END_STREAM),
      times(100, () => frame(CONTINUATION, 0, 3, Buffer.concat(times(100, () => field)))),
    ],
    "a connection's window": times(10, (index) => [
      posting(stream(index), "/unread"),
      times(512, () => frame(FRAME.data, 0, stream(index), Buffer.alloc(16 * KIB))),
    ]),
  };

  for (const [what, frames] of Object.entries(floods)) {
    test(`ten times the limit on ${what} closes the connection`, (t) =>
      withBystander(t, server, async () => {
        for (let round = 0; round < 3; round++) {
          const client = await FrameClient.connect(t, server.port());
          await client.send(head(1, "/hello")).waitFor(FRAME.data, 1);
          client.socket.write(Buffer.concat([frame(FRAME.settings, 1, 0), ...frames.flat(2)]));
          assert.notEqual((await client.closed()).at(-1)?.code, 0);
        }
      }));
  }

  test("ten times the limit on a body gets 413, and on a response's head a reset", (t) =>
    withBystander(
      t,
      server,
      async () => {
        const session = await connectHttp2(t, server.url(), { maxSessionMemory: 100 });
        const upload = session.request({ ":method": "POST", ":path": "/form" }).on("error", () => {});
        const [headers] = await once(upload.end(Buffer.alloc(10_240_000)), "response");
        assert.equal(headers[":status"], 413);
        assert.equal((await requestHttp2(session, "/hello")).text, "hello");
        await assert.rejects(requestHttp2(session, "/headers"));
      },
      { mebibytes: 96 },
    ));

  test("ten times a rate limit gets 429", (t) =>
    withBystander(t, server, async () => {
      const session = await connectHttp2(t, server.url());
      const statuses = [];
      while (statuses.length < 1000) statuses.push((await requestHttp2(session, "/rationed")).status);
      assert.deepEqual(
        statuses,
        times(1000, (index) => (index < 100 ? 200 : 429)),
      );
    }));
});

describe("WebSockets", () => {
  for (const [code, what, misbehave] of [
    [1009, "a message", (socket) => socket.send(filler(160 * KIB))],
    [1006, "unsent messages", (socket) => socket.send("flood")],
  ]) {
    test(`ten times the limit on ${what} closes with ${code}`, (t) =>
      withBystander(t, server, async () => {
        const socket = await openSocket(t);
        const closed = new Promise((resolve) => socket.on("close", resolve));
        misbehave(socket);
        assert.equal(await closed, code);
      }));
  }

  test("a message in a million empty fragments takes no memory to speak of", (t) =>
    withBystander(t, server, async () => {
      const socket = await openSocket(t);
      socket._socket.write(Buffer.from(`\x01\x80mask${"\0\x80mask".repeat(1_000_000)}\x80\x80mask`, "latin1"));
      socket.ping();
      const [outcome] = await Promise.race(["pong", "close"].map(async (event) => [event, await once(socket, event)]));
      assert.equal(outcome, "pong");
    }));

  test("of 80 MiB of pings whose pongs are not read, the latest is answered and few are kept", (t) =>
    withBystander(
      t,
      server,
      async () => {
        const socket = await openSocket(t);
        const count = 640_000;
        const pongs = [];
        socket.on("pong", (data) => pongs.push(data)).pause();
        socket._socket.write(Buffer.from(`\x89\xfd\0\0\0\0${filler(125)}`.repeat(count), "latin1"));
        await new Promise((resolve) => socket.ping("latest", undefined, resolve));
        socket.resume();
        await until(() => String(pongs.at(-1)) === "latest", "the last pong");
        assert.ok(pongs.length < count / 2, `${pongs.length} pongs`);
      },
      { mebibytes: 96 },
    ));
});

// The defaults of 10,000 would need more descriptors than a test can count on.
describe("with room for 100 requests and 100 connections", () => {
  before(async () => {
    server.write({ "redoubt.conf": configure("http_request_limit 100\nworker_max_connections 100") });
    await server.reload();
    await until(() => server.children("worker").length === 1, "the old worker to end");
  });

  test("of 1,000 requests, 900 get 503 at once, and the others are served", async (t) => {
    const socket = await openSocket(t);
    const sessions = await Promise.all(times(10, () => connectHttp2(t, server.url())));
    const statuses = [];
    const answers = times(1000, async (index) =>
      statuses.push((await requestHttp2(sessions[index % 10], "/hang")).status),
    );
    await until(() => statuses.length === 900, "the refusals");
    socket.send("release");
    await Promise.all(answers);
    assert.deepEqual(
      statuses,
      times(1000, (index) => (index < 900 ? 503 : 200)),
    );
  });

  test("of 1,000 connections, 900 wait, while one that is open is still served", async (t) => {
    const held = () => descriptorsOf(server.children("worker")[0]).length;
    const idle = held();
    const crowd = async (isServed) => {
      const clients = await Promise.all(times(1000, () => RawClient.connect(server.port())));
      await isServed();
      assert.ok((await plateau(held)) <= idle + 100);
      for (const { socket } of clients) socket.destroy();
    };
    await withBystander(t, server, crowd, { agent: keepAliveAgent(t, server.url()) });
    assert.equal((await server.request("/hello")).text, "hello");
  });
});
