import assert from "node:assert/strict";
import { on, once } from "node:events";
import http2 from "node:http2";
import https from "node:https";
import net from "node:net";
import { before, beforeEach, test } from "node:test";
import tls from "node:tls";
import zlib from "node:zlib";
import { WebSocket, WebSocketServer } from "ws";
import { suiteScope } from "../support/server.ts";
import { OTHER, PLACEHOLDER, startTerminator, VALUE } from "../support/terminator.ts";
import { until } from "../support/wait.ts";

const scope = suiteScope();
let rig;
before(async () => {
  rig = await startTerminator(scope);
});
beforeEach(() => {
  Object.assign(rig, { seen: [], warnings: [], answer: (_req, res) => res.end("ok") });
});

const head = (line, ...headers) => `${[line, ...headers].join("\r\n")}\r\n\r\n`;
const warned = (pattern) =>
  until(
    () => rig.warnings.some((line) => pattern.test(line)),
    () => `${pattern} among ${rig.warnings}`,
  );

test("the value goes into credential headers, and nowhere else", async () => {
  const headers = { "X-Api-Key": PLACEHOLDER, "x-own-key": `k=${PLACEHOLDER};`, "user-agent": PLACEHOLDER };
  await rig.request({ method: "POST", path: `/${PLACEHOLDER}?key=${PLACEHOLDER}`, headers, body: PLACEHOLDER });
  const [{ url, body, headers: got }] = rig.seen;
  assert.deepEqual([got.authorization, got["x-api-key"], got["x-own-key"]], [`Bearer ${VALUE}`, VALUE, `k=${VALUE};`]);
  assert.deepEqual([url, body, got["user-agent"]], [`/${PLACEHOLDER}?key=${PLACEHOLDER}`, PLACEHOLDER, PLACEHOLDER]);
  await warned(/add: secret_header user-agent$/);
  await warned(/a URL never gets a secret/);
});

test("a secret for another host or port stays a placeholder", async () => {
  await rig.request({ headers: { authorization: OTHER.placeholder } });
  assert.equal(rig.seen[0].headers.authorization, OTHER.placeholder);
  await warned(/placeholder of OTHER .* does not list that host/);
});

test("Basic gets the value as user or password, and its echo is the app's own token", async () => {
  rig.answer = (req, res) => res.end(req.headers.authorization);
  for (const login of ["$:", "a:$", "ab:$", "abc:$"]) {
    const authorization = `basic ${btoa(login.replace("$", PLACEHOLDER))}`;
    assert.equal((await rig.request({ headers: { authorization } })).text, authorization);
    assert.equal(rig.seen.at(-1).headers.authorization, `basic ${btoa(login.replace("$", () => VALUE))}`);
  }
});

test("a request that the host could read otherwise is refused, with those behind it", async () => {
  const host = `host: ${rig.authority}`;
  const cases = [
    [421, head("GET / HTTP/1.1", "host: other.test")],
    [421, head("GET / HTTP/1.1", "host: api.test")],
    [421, head("GET / HTTP/1.1", host, "host: other.test")],
    [421, head("GET / HTTP/1.0")],
    [400, head("GET https://other.test/ HTTP/1.1", host)],
    [405, head("TRACE / HTTP/1.1", host)],
    [505, head("GET / HTTP/2.0", host)],
    [501, `${head("POST / HTTP/1.1", host, "transfer-encoding: gzip, chunked")}0\r\n\r\n`],
    [400, `${head("POST / HTTP/1.1", host, "transfer-encoding: chunked", "content-length: 5")}0\r\n\r\n`],
    [400, head("GET / HTTP/1.1", host, "a: b\nhost: other.test")],
    [400, head("GET / HTTP/1.1", host, "authorization: a", " folded")],
    [431, head("GET / HTTP/1.1", host, ...Array(201).fill("a: b"))],
  ];
  for (const [status, bytes] of cases) {
    const text = await rig.raw(bytes + head("GET /behind HTTP/1.1", host, "connection: close"));
    assert.match(text, new RegExp(`^HTTP/1.1 ${status} `), bytes.slice(0, 80));
  }
  await rig.raw(head("GET / HTTP/1.1", host, "connection: close", `a: ${"b".repeat(70_000)}`));
  await warned(/was refused: .*Header overflow/);
  assert.equal(await rig.raw(head("CONNECT other.test:443 HTTP/1.1", host)), "");
  await rig.raw(["/first", "*", "/behind"].map((target) => head(`GET ${target} HTTP/1.1`, host)).join(""));
  await rig.request({ path: "/last" });
  assert.deepEqual(
    rig.seen.map(({ url }) => url),
    ["/first", "/last"],
  );
});

test("a body stays a body, whatever the connection header lists", async () => {
  const inner = head("GET /inner HTTP/1.1", "host: other.test");
  const lines = [
    `host: ${rig.authority}`,
    "connection: close, content-length, host",
    `content-length: ${inner.length}`,
  ];
  await rig.raw(head("GET / HTTP/1.1", ...lines) + inner);
  assert.deepEqual(
    rig.seen.map(({ body, headers }) => [body, headers.host, headers.connection]),
    [[inner, rig.authority, "close"]],
  );
});

test("pipelined requests are answered in order, and too many close the connection", async () => {
  rig.answer = (req, res) => res.end(req.url);
  const get = (path, ...more) => head(`GET ${path} HTTP/1.1`, `host: ${rig.authority}`, ...more);
  assert.match(await rig.raw(get("/a") + get("/b") + get("/c", "connection: close")), /\/a.*\/b.*\/c$/s);
  assert.equal(await rig.raw(get("/d").repeat(100) + get("/e", "connection: close")), "");
  await warned(/requests waited/);
});

test("the connection to the host lasts as long as the app's, and is opened again if the host closes it", async () => {
  const agent = new https.Agent({ keepAlive: true });
  await rig.request({ agent });
  rig.answer = (_req, res) => res.setHeader("connection", "close").end();
  await rig.request({ agent });
  let socket;
  rig.answer = (req, res) => {
    socket = req.socket;
    res.end();
  };
  assert.equal((await rig.request({ agent })).req.reusedSocket, true);
  const [first, second, third] = rig.seen.map(({ port }) => port);
  assert.deepEqual([first === second, second === third], [true, false]);
  agent.destroy();
  await until(() => socket.destroyed, "the host's connection to close");
});

test("a host whose certificate does not verify gets nothing", async (t) => {
  for (const certificate of [{ name: "other.test" }, { issuer: undefined }, { days: -1 }]) {
    const impostor = await startTerminator(t, certificate);
    const { statusCode, text } = await impostor.request();
    assert.deepEqual([statusCode, impostor.seen], [502, []]);
    assert.match(text, /^redoubt: a request to api.test:\d+ failed: .*cert/i);
  }
});

test("the placeholder is put back in the status line, headers and body, and trailers are dropped", async () => {
  rig.answer = (_req, res) => {
    const body = `<${VALUE}> ${OTHER.value}`;
    res.writeHead(401, `no ${VALUE}`, { "x-echo": VALUE, [OTHER.value]: "1", "content-length": body.length }).end(body);
  };
  const { statusMessage, headers, text } = await rig.request();
  assert.deepEqual(
    [statusMessage, headers["x-echo"], headers[OTHER.placeholder]],
    [`no ${PLACEHOLDER}`, PLACEHOLDER, "1"],
  );
  assert.deepEqual([text, Number(headers["content-length"])], [`<${PLACEHOLDER}> ${OTHER.placeholder}`, text.length]);

  rig.answer = (_req, res) => {
    res.writeEarlyHints({ link: "</a>; rel=preload", "x-echo": VALUE });
    res.write("a");
    res.addTrailers({ "x-echo": VALUE });
    res.end();
  };
  const whole = await rig.raw(head("GET / HTTP/1.1", `host: ${rig.authority}`, "connection: close"));
  assert.ok(whole.startsWith("HTTP/1.1 200") && !whole.includes(VALUE), whole);
});

test("large bodies pass whole in both directions, and HEAD keeps its length", async () => {
  const filler = Buffer.from(Array.from({ length: 700_001 }, (_unused, index) => index % 251)).toString("latin1");
  rig.answer = (_req, res) =>
    res.setHeader("content-length", 2 * filler.length + VALUE.length).end(filler + VALUE + filler, "latin1");
  const { text } = await rig.request({
    method: "PUT",
    body: Buffer.from(filler, "latin1"),
    headers: { expect: "100-continue" },
  });
  assert.ok(text === filler + PLACEHOLDER + filler && rig.seen[0].body === filler);
  assert.equal(
    (await rig.request({ method: "HEAD" })).headers["content-length"],
    `${2 * filler.length + VALUE.length}`,
  );
});

test("each event of a stream arrives before the next is sent, and a value may span chunks", async () => {
  let stream;
  rig.answer = (_req, res) => {
    stream = res;
    res.flushHeaders();
  };
  const response = (await rig.open()).setEncoding("latin1");
  const pieces = on(response, "data");
  const after = async (text) => {
    stream.write(text);
    return (await pieces.next()).value[0];
  };
  assert.equal(await after("data: sk_\n\n"), "data: sk_\n\n");
  assert.equal(await after(`data: ${VALUE.slice(0, 9)}`), "data: ");
  assert.equal(await after(`${VALUE.slice(9)}\n\n`), `${PLACEHOLDER}\n\n`);
  rig.credentials.set("OTHER", "a-later-value");
  assert.equal(await after("a-later-value\n"), `${OTHER.placeholder}\n`);
  // A response that breaks off is seen to, and what was held back is not sent.
  assert.equal(await after(`data: ${VALUE.slice(0, -1)}`), "data: ");
  stream.destroy();
  await assert.rejects(pieces.next(), { code: "ECONNRESET" });
});

test("the host is asked for a whole, plain body; one that is compressed anyway is decoded", async () => {
  const codings = {
    gzip: zlib.gzipSync,
    deflate: zlib.deflateSync,
    br: zlib.brotliCompressSync,
    zstd: zlib.zstdCompressSync,
  };
  for (const [coding, compress] of Object.entries(codings)) {
    rig.answer = (_req, res) => res.setHeader("content-encoding", coding).end(compress(`(${VALUE})`));
    const { text, headers } = await rig.request({ headers: { "accept-encoding": coding, range: "bytes=0-3" } });
    assert.deepEqual([text, headers["content-encoding"]], [`(${PLACEHOLDER})`, undefined]);
    assert.deepEqual(
      [rig.seen.at(-1).headers["accept-encoding"], rig.seen.at(-1).headers.range],
      ["identity", undefined],
    );
  }
});

test("a response that cannot be searched is not passed on", async () => {
  for (const [status, headers] of [
    [206, { "content-range": "bytes 0-9/99" }],
    [200, { "content-encoding": "compress" }],
    [200, { "content-encoding": "gzip, gzip" }],
    [200, { "transfer-encoding": "gzip, chunked" }],
    [101, { connection: "upgrade", upgrade: "other" }],
    [101, {}],
  ]) {
    rig.answer = (_req, res) => res.writeHead(status, headers).end(VALUE.slice(0, 10));
    const { statusCode, text } = await rig.request();
    assert.deepEqual([statusCode, text.startsWith("redoubt: ")], [502, true], JSON.stringify(headers));
  }
});

test("a redirect is the app's to follow", async () => {
  rig.answer = (_req, res) => res.writeHead(307, { location: `/next?${encodeURIComponent(VALUE)}` }).end();
  const { statusCode, headers } = await rig.request();
  assert.deepEqual([statusCode, headers.location, rig.seen.length], [307, `/next?${PLACEHOLDER}`, 1]);
});

test("a WebSocket gets the value in its handshake alone, and its messages are redacted", async (t) => {
  const own = await startTerminator(t);
  const verifyClient = ({ req }, done) => done(req.url === "/", 403, req.headers.authorization);
  const server = new WebSocketServer({ server: own.host, perMessageDeflate: { threshold: 0 }, verifyClient });
  const headers = { host: own.authority, authorization: PLACEHOLDER };
  const open = (path) => new WebSocket(`wss://127.0.0.1:${own.client.port}${path}`, { ...own.client, headers });
  const client = open("/");
  const messages = on(client, "message");
  const [[host, request]] = await Promise.all([once(server, "connection"), once(client, "open")]);
  assert.deepEqual([request.headers.authorization, client.extensions], [VALUE, ""]);
  client.send(PLACEHOLDER);
  assert.equal(`${(await once(host, "message"))[0]}`, PLACEHOLDER);

  host.send(`é ${VALUE.slice(0, 7)}`, { fin: false });
  host.ping(VALUE);
  host.send(VALUE.slice(7));
  assert.equal(`${(await once(client, "ping"))[0]}`, PLACEHOLDER);
  assert.equal(`${(await messages.next()).value[0]}`, `é ${PLACEHOLDER}`);
  host.close(4001, VALUE);
  assert.deepEqual((await once(client, "close")).map(String), ["4001", PLACEHOLDER]);

  const [, refusal] = await once(open("/refused"), "unexpected-response");
  assert.deepEqual([refusal.statusCode, (await refusal.toArray()).join("")], [403, PLACEHOLDER]);
});

test("no other upgrade is passed on, and a refused one opens no tunnel", async () => {
  await rig.request({ headers: { connection: "upgrade", upgrade: "h2c" } });
  const upgrade = head("GET / HTTP/1.1", `host: ${rig.authority}`, "connection: upgrade", "upgrade: websocket");
  assert.match(await rig.raw(upgrade + head("GET /inner HTTP/1.1", "host: other.test")), /^HTTP\/1.1 200 .*ok$/s);
  assert.deepEqual(
    rig.seen.map(({ headers }) => headers.upgrade),
    [undefined, "websocket"],
  );
});

test("a client that offers only HTTP/2, no TLS or no trust fails, and the log says why", async () => {
  const [error] = await once(http2.connect(`https://127.0.0.1:${rig.client.port}`, rig.client), "error");
  assert.match(error.code, /NO_APPLICATION_PROTOCOL/);
  await warned(/offers only HTTP\/2/);
  net
    .connect(rig.client)
    .on("error", () => {})
    .resume()
    .write(head("GET / HTTP/1.1"));
  await warned(/a secret needs HTTPS/);
  await once(tls.connect({ ...rig.client, ca: undefined }), "error");
  await warned(/must trust the certificates/);
});
