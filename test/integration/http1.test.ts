import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import fc from "fast-check";
import { connectTls, RawClient } from "../support/client.ts";
import { memoryOf } from "../support/processes.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `
import { reply } from "redoubt";
let served = 0;
export const farewell = () => reply(200, "bye", { Connection: "close" });
export const hello = () => "hello";
export const echo = async (req) => "<" + req.method + " " + req.query + " " + (req.header("x-note") ?? "") + " " + (await req.text()) + ">";
export const late = (req) => new Promise((resolve) => setTimeout(resolve, 30, "<late>"));
export const large = () => (served++, "x".repeat(500_000));
export const count = () => String(served);
export const pieces = async function* () { yield "one "; yield "two"; };
export const waiting = (req) => new Promise((resolve) => {
  console.log("waiting");
  req.signal.addEventListener("abort", () => { console.log("client left"); resolve("too late"); });
});`;
const handlers = ["hello", "farewell", "echo", "late", "large", "count", "pieces", "waiting"];

const get = (path, headers = "") => `GET ${path} HTTP/1.1\r\nhost: localhost\r\n${headers}\r\n`;
const post = (headers, body) => `POST /echo HTTP/1.1\r\nhost: localhost\r\n${headers}\r\n\r\n${body}`;
const last = get("/hello", "connection: close\r\n");
const statusesIn = (text) => [...text.matchAll(/HTTP\/1\.1 (\d{3}) /g)].map(([, status]) => Number(status));
const bodiesIn = (text) => text.match(/<[^>]*>/g);

describe("HTTP/1", () => {
  const suite = suiteScope();
  let server;
  const connect = () => RawClient.connect(server.port("main"));
  const exchange = async (text) => (await connect()).send(text).closed();

  before(async () => {
    const secure = `server secure {\nbind 127.0.0.1 0\n}\ndomain * {\nattach secure\nroute /echo {\nhandler echo\n}\nroute /hello {\nhandler hello\n}\n}`;
    server = await startServer(suite, { app, config: site({ handlers, global: `http_body_max 300k\n${secure}` }) });
  });

  test("a response has the standard headers, and HSTS only over TLS", async () => {
    const response = await (await connect()).send(get("/hello")).waitFor(/^.*hello$/s);
    assert.match(
      response[0],
      /^HTTP\/1.1 200 OK\r\nserver: redoubt\r\ndate: \w{3}, .* GMT\r\nconnection: keep-alive\r\nkeep-alive: timeout=20\r\ncontent-type: text\/plain; charset=utf-8\r\ncontent-length: 5\r\n\r\nhello$/,
    );
    assert.equal(
      (await server.request("/hello", { server: "secure" })).headers["strict-transport-security"],
      "max-age=31536000; includeSubDomains",
    );
  });

  test("pipelined requests are answered in order, whatever each takes", async () => {
    const text = await exchange(
      get("/late") + post("content-length: 3", "abc") + get("/missing") + get("/echo?4") + last,
    );
    assert.deepEqual(statusesIn(text), [200, 200, 404, 200, 200]);
    assert.deepEqual(bodiesIn(text), ["<late>", "<POST   abc>", "<GET 4  >"]);
  });

  test("requests mean the same wherever they are split, plain and over TLS", async () => {
    const many = Array.from({ length: 40 }, (_, index) => `x-${index}: v\r\n`).join("");
    const chunked = post("transfer-encoding: chunked", "2;x=y\r\nab\r\n1\r\nc\r\n0\r\nx-note: trailer\r\n\r\n");
    const wire =
      get("/echo?a=1", `${many}x-note: one\r\n`) + chunked + get("/echo") + post("content-length: 4", "defg") + last;
    const cuts = fc.uniqueArray(fc.integer({ min: 1, max: wire.length - 1 }), { minLength: 1, maxLength: 6 });
    const property = fc.asyncProperty(cuts, fc.boolean(), async (points, secure) => {
      const client = secure ? new RawClient((await connectTls(server.port("secure"))).setNoDelay()) : await connect();
      let from = 0;
      for (const to of [...points.sort((a, b) => a - b), wire.length]) {
        client.send(wire.slice(from, to));
        from = to;
        // An answer on another connection shows that the worker has had its turn with this piece.
        await barrier.send(get("/hello")).waitFor(/hello$/);
        barrier.received = "";
      }
      assert.deepEqual(bodiesIn(await client.closed()), [
        "<GET a=1 one >",
        "<POST   abc>",
        "<GET   >",
        "<POST   defg>",
      ]);
    });
    const barrier = await connect();
    await fc.assert(property, { seed: 9112, numRuns: 40 });
  });

  test("a body larger than any buffer arrives whole over TLS", async () => {
    const body = "0123456789".repeat(29_000);
    assert.equal((await server.request("/echo", { server: "secure", method: "POST", body })).text, `<POST   ${body}>`);
  });

  test("100 Continue comes only for a body that is wanted", async () => {
    const client = (await connect()).send(post("content-length: 2\r\nexpect: 100-continue", ""));
    await client.waitFor(/^HTTP\/1.1 100 Continue\r\n\r\n$/);
    await client.send("ok").waitFor(/<POST {3}ok>/);
    assert.deepEqual(statusesIn(await exchange(post("content-length: 999999\r\nexpect: 100-continue", ""))), [413]);
  });

  test("HTTP/1.0 needs no host, gets no chunks, and is closed", async () => {
    assert.match(
      await exchange("GET /pieces HTTP/1.0\r\n\r\n"),
      /connection: close\r\n(?!.*chunked).*\r\n\r\none two$/s,
    );
  });

  test("a handler can close the connection behind its response", async () => {
    const text = await exchange(get("/farewell") + get("/hello"));
    assert.deepEqual([statusesIn(text), text.match(/connection: .*/g)], [[200], ["connection: close"]]);
  });

  test("a request to upgrade that nothing takes up is answered like any other", async () => {
    const upgrade = "connection: upgrade\r\nupgrade: h2c";
    const text = await exchange(post(`${upgrade}\r\ncontent-length: 2`, "ab") + get("/late", `${upgrade}\r\n`) + last);
    assert.deepEqual(
      [statusesIn(text), bodiesIn(text)],
      [
        [200, 200, 200],
        ["<POST   ab>", "<late>"],
      ],
    );
  });

  test("a client that has closed its half still gets its answer, and its handler hears of it", async () => {
    const client = await RawClient.connect(server.port("main"), { allowHalfOpen: true });
    client.socket.end(get("/late"));
    assert.match(await client.closed(), /<late>$/);
    const leaving = (await connect()).send(get("/waiting"));
    await server.waitForLog(/^waiting$/);
    leaving.socket.destroy();
    await server.waitForLog(/^client left$/);
  });

  const refusals = [
    [400, "a bad request line", "GET  /hello\x01 HTTP/1.1\r\nhost: a\r\n\r\n"],
    [400, "a method that is no token", "BR(EW /hello HTTP/1.1\r\nhost: a\r\n\r\n"],
    [400, "an endless method", `${"A".repeat(129)} /hello HTTP/1.1\r\nhost: a\r\n\r\n`],
    [400, "no host", "GET /hello HTTP/1.1\r\n\r\n"],
    [400, "two hosts", get("/hello", "host: other\r\n")],
    [400, "a space before the colon", get("/hello", "x-note : a\r\n")],
    [400, "a folded header", get("/hello", "x-note: a\r\n b\r\n")],
    [400, "a bare line feed", "GET /hello HTTP/1.1\nhost: a\n\n"],
    [400, "a NUL in a header", get("/hello", "x-note: a\0b\r\n")],
    [400, "both a length and chunks", post("content-length: 4\r\ntransfer-encoding: chunked", "0\r\n\r\n")],
    [400, "two lengths", post("content-length: 1\r\ncontent-length: 2", "ab")],
    [400, "a signed length", post("content-length: +2", "ab")],
    [400, "a bad chunk size", post("transfer-encoding: chunked", "zz\r\nab\r\n0\r\n\r\n")],
    [400, "a coding that does not end in chunked", post("transfer-encoding: gzip", "ab")],
    [400, "chunks in HTTP/1.0", "POST /echo HTTP/1.0\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n"],
    [400, "CONNECT", "CONNECT a.test:443 HTTP/1.1\r\nhost: a.test:443\r\n\r\n"],
    [501, "an unknown coding", post("transfer-encoding: gzip, chunked", "0\r\n\r\n")],
    [413, "a declared body over the limit", post("content-length: 307201", "")],
    [413, "chunks over the limit", post("transfer-encoding: chunked", `50000\r\n${"a".repeat(0x50000)}\r\n0\r\n\r\n`)],
    [414, "a long target", get(`/${"a".repeat(9000)}`)],
    [414, "a target longer than any head", get(`/${"a".repeat(200_000)}`)],
    [431, "a large header", get("/hello", `x-note: ${"a".repeat(17_000)}\r\n`)],
    [431, "very many headers", get("/hello", "x-note: abc\r\n".repeat(20_000))],
    [505, "HTTP/2.0", "GET /hello HTTP/2.0\r\nhost: a\r\n\r\n"],
    [505, "HTTP/1.7", "GET /hello HTTP/1.7\r\nhost: a\r\n\r\n"],
  ];
  for (const [status, what, text] of refusals) {
    test(`${what} gets ${status}, and nothing behind it is served`, async () => {
      assert.deepEqual(statusesIn(await exchange(text + get("/hello"))), [status]);
    });
  }

  test("a head just within the limit is served, with an empty header and bytes beyond ASCII", async () => {
    const text = await exchange(
      get("/echo", `cookie: ${"c".repeat(15_000)}\r\nx-empty:\r\nx-note: \xe9\r\nconnection: close\r\n`),
    );
    assert.deepEqual(statusesIn(text), [200]);
  });

  test("a body that ends early never reaches its handler", async () => {
    const client = await RawClient.connect(server.port("main"), { allowHalfOpen: true });
    client.socket.end(post("content-length: 10", "abc"));
    assert.deepEqual(statusesIn(await client.closed()), [400]);
  });

  test("a client that pipelines and never reads is served only as far as buffers hold", async () => {
    const [worker] = server.children("worker");
    const resident = memoryOf(worker);
    const client = await connect();
    client.socket.pause();
    client.send(get("/large").repeat(2000));
    const served = async () => Number((await server.request("/count", { server: "main" })).text);
    await until(async () => {
      const earlier = await served();
      return earlier > 0 && earlier === (await served());
    }, "the responses to stall");
    assert.ok((await served()) < 50);
    assert.ok(memoryOf(worker) - resident < 64 * 2 ** 20);
    client.socket.destroy();
  });
});

describe("limits of time and number", { concurrency: true }, () => {
  const suite = suiteScope();
  let server;
  const connect = () => RawClient.connect(server.port());

  before(async () => {
    const global = `http_header_timeout 1\nhttp_body_timeout 1\nhttp_keepalive_time 1\nhttp_send_timeout 1\nhttp_pretty_error yes\nhttp_server_version test (1)`;
    const secure = "http_hsts_subdomains no\nserver secure {\n bind 127.0.0.1 0\n }\ndomain * {\n attach secure\n }";
    server = await startServer(suite, { app, config: site({ handlers, global: `${global}\n${secure}` }) });
  });

  test("http_hsts_subdomains leaves includeSubDomains out", async () => {
    const { headers } = await server.request("/", { server: "secure" });
    assert.equal(headers["strict-transport-security"], "max-age=31536000");
  });

  for (const [what, start] of [
    ["head", "GET /hello HTTP/1.1\r\nx-note: "],
    ["second head", `${get("/hello")}GET /hello HTTP/1.1\r\nx-note: `],
    ["body", post("content-length: 100000", "")],
  ]) {
    test(`a ${what} that trickles in gets 408`, async () => {
      const client = (await connect()).send(start);
      await until(() => client.received.includes("408") || !client.send("a"), "408");
      assert.match(
        await client.closed(),
        /HTTP\/1.1 408 Request Timeout\r\nserver: test \(1\)\r\n.*connection: close.*<h1>408 Request Timeout<\/h1>/s,
      );
    });
  }

  test("a connection that idles is closed without a word", async () => {
    assert.equal(await (await connect()).closed(), "");
    assert.deepEqual(statusesIn(await (await connect()).send(get("/hello")).closed()), [200]);
  });

  test("a client that stops reading is cut off", async () => {
    const client = await connect();
    client.socket.pause();
    client.send(get("/large").repeat(100));
    await until(() => client.error || !client.send(get("/hello")), "a reset");
    assert.match(client.error.code, /ECONNRESET|EPIPE/);
  });
});

test("requests beyond http_request_limit get 503, and http_keepalive_time 0 closes each connection", async (t) => {
  const server = await startServer(t, {
    app,
    config: site({ handlers, global: "http_request_limit 1\nhttp_keepalive_time 0" }),
  });
  const holder = (await RawClient.connect(server.port())).send(get("/waiting"));
  await server.waitForLog(/^waiting$/);
  assert.equal((await server.request("/hello")).status, 503);
  holder.socket.destroy();
  await server.waitForLog(/^client left$/);
  assert.match(
    await (await RawClient.connect(server.port())).send(get("/hello")).closed(),
    /^HTTP\/1.1 200.*connection: close/s,
  );
});
