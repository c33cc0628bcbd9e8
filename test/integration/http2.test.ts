import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { truncateSync } from "node:fs";
import { before, describe, test } from "node:test";
import { promisify } from "node:util";
import { applyLoad, connectTls, curl, keepAliveAgent } from "../support/client.ts";
import { assertUnharmed } from "../support/harm.ts";
import { connectHttp2, requestHttp2, responseOf } from "../support/http2.ts";
import { END_HEADERS, END_STREAM, FRAME, FrameClient, frame, head, uint32 } from "../support/http2-frames.ts";
import { plateau } from "../support/plateau.ts";
import { needs } from "../support/prerequisites.ts";
import { isAlive, memoryOf } from "../support/processes.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const MEBIBYTE = 1024 * 1024;
const CODE = { none: 0, protocol: 1, internal: 2, refused: 7, cancel: 8, calm: 11 };
const ACK = 0x1;
const ANY_STREAM = 2 ** 31 - 1;

const app = `
import { createHash } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { reply } from "redoubt";

const notes = {};
const large = Buffer.alloc(24 * 1024 * 1024, "large");

export const hello = () => "hello";
export const noted = (req) => ({ value: notes[req.query] });
export const who = (req) => ({ host: req.host, path: req.path, query: req.query, cookie: req.header("cookie") });
export const digest = async (req) => createHash("sha256").update(await req.bytes()).digest("hex");
export const whole = () => large;
export const empty = () => {};
export const huge = () => reply(200, "x", { "x-huge": "x".repeat(100_000) });
export const headers = () =>
  reply(200, "x", { "set-cookie": ["a=1", "b=2"], etag: ['"1"', '"2"'], te: "gzip", "x-padded": " caf\\xe9 " });
export async function record(req) {
  const number = await req.text();
  console.log("handled " + number);
  return number;
}
export async function slow() {
  await sleep(2500);
  return "finished";
}
export async function hang(req) {
  notes[req.query] = "waiting";
  await once(req.signal, "abort");
  notes[req.query] = "aborted";
}
export async function* endless(req) {
  const piece = Buffer.alloc(64 * 1024);
  try {
    for (notes[req.query] = piece.length; ; notes[req.query] += piece.length) yield piece;
  } finally {
    notes[req.query] = "stopped";
  }
}
export async function* broken(req) {
  yield "the start";
  if (req.query) await sleep(50);
  throw new Error("broken on purpose");
}
export async function sink(request, response) {
  while (!notes.released) await sleep(10);
  let size = 0;
  for await (const chunk of request) size += chunk.length;
  response.end(String(size));
}
export function note(req) {
  notes[req.query] = true;
}
`;
const handlers = [...app.matchAll(/^export (?:const|function|async function\*?) (?!sink)(\w+)/gm)].map(
  ([, name]) => name,
);
const routes = "accesslog access.log\nmount /sink/ sink\nfilemap /files/ public";
const configure = (global = "") => ({
  app,
  config: site({ tls: true, handlers, routes, global }),
  files: { "public/index.html": "" },
});

const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const run = async (program, ...args) => (await promisify(execFile)(program, args, { timeout: 60_000 })).stdout;
const noteOf = async (server, name) => (await server.request(`/noted?${name}`)).json().value;
const untilNoted = (server, name, value) =>
  until(async () => (await noteOf(server, name)) === value, `${name} to be ${value}`);

// The groups have a server each, and wait out their time-outs side by side.
const IN_TURN = { concurrency: 1 };

describe("HTTP/2", { concurrency: true }, () => {
  describe("requests", IN_TURN, () => {
    const scope = suiteScope();
    let server;
    let session;
    before(async () => {
      server = await startServer(scope, configure("http_body_max 32M\nhttp2_max_streams 20\nhttp_keepalive_time 300"));
      session = await connectHttp2(scope, server.url());
    });

    test("curl negotiates it, and can still have HTTP/1.1", needs("curl"), async () => {
      const ask = (flag) => curl("--insecure", flag, "--write-out", " %{http_version}", server.url("/hello"));
      assert.deepEqual([await ask("--http2"), await ask("--http1.1")], ["hello 2", "hello 1.1"]);
    });

    test("nghttp and h2load are served", needs("nghttp", "h2load"), async () => {
      const trace = await run("nghttp", "--verbose", server.url("/hello"));
      assert.match(trace, /SETTINGS_MAX_CONCURRENT_STREAMS\(0x03\):20\]/);
      assert.match(trace, /:status: 200[\s\S]*hello/);
      assert.match(await run("h2load", "-n2000", "-c4", "-m20", server.url("/hello")), /2000 succeeded, 0 failed/);
    });

    test("a request is routed and logged as in HTTP/1, with :authority as its host and its cookies joined", async () => {
      const headers = { ":authority": "Example.COM:8443", cookie: ["a=1", "b=2"], "user-agent": "over-h2" };
      const response = await requestHttp2(session, "/x/../who?q=1", { headers });
      assert.deepEqual(response.json(), { host: "example.com", path: "/who", query: "q=1", cookie: "a=1; b=2" });
      assert.match(response.headers["strict-transport-security"], /^max-age=/);
      assert.equal((await requestHttp2(session, "/absent")).status, 404);
      const line = await until(() => server.linesOf("access.log").find((each) => each.includes("over-h2")), "the line");
      assert.match(line, new RegExp(`"GET /x/../who HTTP/2.0" 200 ${response.bytes.length} `));
    });

    test("a host other than the server name gets 421", async (t) => {
      const named = await connectHttp2(t, server.url(), { servername: "localhost" });
      assert.equal((await requestHttp2(named, "/hello", { headers: { ":authority": "other.test" } })).status, 421);
    });

    test("repeated response headers survive, and none makes the response malformed", async () => {
      const stream = session.request({ ":path": "/headers" });
      const [, , fields] = await once(stream, "response");
      stream.resume();
      const valuesOf = (name) => fields.filter((_value, index) => index % 2 === 1 && fields[index - 1] === name);
      assert.deepEqual(["set-cookie", "etag", "te", "x-padded"].map(valuesOf), [
        ["a=1", "b=2"],
        ['"1"', '"2"'],
        [],
        ["café"],
      ]);
    });

    test("HEAD and 204 have no body", async () => {
      const { headers, text } = await requestHttp2(session, "/hello", { method: "HEAD" });
      assert.deepEqual([headers["content-length"], text], ["5", ""]);
      const empty = await requestHttp2(session, "/empty");
      assert.deepEqual([empty.status, empty.headers["content-length"]], [204, undefined]);
    });

    test("CONNECT, an endless method, an unknown scheme, a padded value and a contradicting host get 400", async () => {
      const statusOf = async (fields) => (await responseOf(session.request(fields).end())).status;
      const request = { ":path": "/hello", ":authority": "localhost" };
      assert.equal(await statusOf({ ":method": "CONNECT", ":authority": "localhost:443" }), 400);
      for (const fields of [
        { ":method": "A".repeat(129) },
        { ":scheme": "ftp" },
        { "x-a": " b" },
        { host: "other.test" },
      ]) {
        assert.equal(await statusOf({ ...request, ...fields }), 400, JSON.stringify(fields));
      }
      assert.equal(await statusOf({ ...request, host: "LOCALHOST" }), 200);
    });

    test("a line break in a field never reaches the application", async (t) => {
      for (const name of ["cookie", ":path", ":authority"]) {
        const client = await FrameClient.connect(t, server.port());
        client.send(head(1, "/who", { [name]: name === ":path" ? "/who?a\r\nsplit" : "a\r\nsplit" }));
        const isAnswer = ({ type }) => [FRAME.data, FRAME.reset, FRAME.goaway].includes(type);
        const answer = await until(() => client.frames.find(isAnswer), "an answer");
        assert.doesNotMatch(String(answer.payload), /split/);
      }
    });

    test("a head that is too large gets 431 or 414, and only its size limits the number of headers", async () => {
      const many = Object.fromEntries(Array.from({ length: 1000 }, (_, index) => [`x-${index}`, "v"]));
      assert.equal((await requestHttp2(session, "/hello", { headers: { "x-a": "a".repeat(17_000) } })).status, 431);
      assert.equal((await requestHttp2(session, `/${"a".repeat(17_000)}`)).status, 414);
      assert.equal((await requestHttp2(session, "/hello", { headers: many })).status, 200);
    });

    test("a head that only compression makes small is refused", async (t) => {
      const roomy = await connectHttp2(t, server.url(), { maxSendHeaderBlockLength: MEBIBYTE });
      const ask = (count) => requestHttp2(roomy, "/hello", { headers: { "x-a": Array(count).fill("a".repeat(3000)) } });
      assert.equal((await ask(40)).status, 431);
      await assert.rejects(ask(60), /ENHANCE_YOUR_CALM/);
      assert.equal((await ask(1)).status, 200);
    });

    test("bodies larger than the windows arrive whole, both ways", async () => {
      const body = randomBytes(10 * MEBIBYTE);
      const [up, down] = await Promise.all([
        requestHttp2(session, "/digest", { method: "POST", body }),
        requestHttp2(session, "/whole"),
      ]);
      assert.equal(up.text, sha256(body));
      assert.equal(sha256(down.bytes), sha256(Buffer.alloc(24 * MEBIBYTE, "large")));
    });

    test("a response that is not read holds its source back, and no other stream", async () => {
      const large = session.request({ ":path": "/whole" });
      const stream = session.request({ ":path": "/endless?unread" });
      const produced = await plateau(() => noteOf(server, "unread"));
      assert.ok(produced <= (session.localSettings.initialWindowSize ?? 0) + MEBIBYTE, `${produced} bytes`);
      assert.equal((await requestHttp2(session, "/hello")).text, "hello");
      large.close(CODE.cancel);
      stream.close(CODE.cancel);
      await untilNoted(server, "unread", "stopped");
    });

    test("bodies that are not read hold 8 MiB of a connection between them, until they are reset", async (t) => {
      const own = await connectHttp2(t, server.url(), { maxSessionMemory: 100 });
      const piece = Buffer.alloc(64 * 1024);
      let sent = 0;
      const streams = Array.from({ length: 16 }, () => {
        const stream = own.request({ ":method": "POST", ":path": "/sink/" }).on("error", () => {});
        const send = () => stream.write(piece, (error) => error || (stream.destroyed ? 0 : ++sent && send()));
        send();
        return stream;
      });
      const taken = (await plateau(() => sent)) * piece.length;
      assert.ok(taken >= 7 * MEBIBYTE && taken <= 12 * MEBIBYTE, `${taken} bytes`);
      for (const stream of streams) stream.destroy(new Error("enough"));
      const body = Buffer.alloc(10 * MEBIBYTE);
      assert.equal((await requestHttp2(own, "/digest", { method: "POST", body })).text, sha256(body));
    });

    test("a body that is not read holds its client back, and no other stream", async () => {
      const stream = session.request({ ":method": "POST", ":path": "/sink/" });
      let sent = 0;
      const sending = (async () => {
        const piece = Buffer.alloc(64 * 1024);
        for (; sent < 16 * MEBIBYTE; sent += piece.length) await new Promise((done) => stream.write(piece, done));
        stream.end();
      })();
      const taken = await plateau(() => sent);
      assert.ok(taken >= MEBIBYTE / 2 && taken <= 2 * MEBIBYTE, `${taken} bytes`);
      const body = Buffer.alloc(2 * MEBIBYTE);
      assert.equal((await requestHttp2(session, "/digest", { method: "POST", body })).text, sha256(body));
      await requestHttp2(session, "/note?released");
      await sending;
      assert.equal((await responseOf(stream)).text, String(16 * MEBIBYTE));
    });

    test("a file arrives whole or by range, is read only as fast as it is taken, and is reset if it shrinks", async () => {
      const content = randomBytes(20 * MEBIBYTE);
      server.write({ "public/large.bin": content });
      assert.equal(sha256((await requestHttp2(session, "/files/large.bin")).bytes), sha256(content));
      const part = await requestHttp2(session, "/files/large.bin", { headers: { range: "bytes=100-199999" } });
      assert.deepEqual([part.status, sha256(part.bytes)], [206, sha256(content.subarray(100, 200_000))]);

      const stream = session.request({ ":path": "/files/large.bin" });
      await plateau(() => stream.readableLength);
      truncateSync(server.path("public/large.bin"), 10 * MEBIBYTE);
      await assert.rejects(responseOf(stream), /INTERNAL/);
    });

    test("100 Continue comes only if the body is wanted", async () => {
      const invited = session.request({ ":method": "POST", ":path": "/digest", expect: "100-continue" });
      await once(invited, "continue");
      assert.equal((await responseOf(invited.end("body"))).text, sha256("body"));

      const fields = { ":method": "POST", ":path": "/digest", expect: "100-continue", "content-length": 33 * MEBIBYTE };
      const refused = session.request(fields).on("continue", () => assert.fail("it was invited"));
      assert.equal((await responseOf(refused)).status, 413);
      refused.close(CODE.cancel);
    });

    test("a response can be whole before its request, and the client is then told to stop", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.send(head(1, "/absent", { ":method": "POST" }, END_HEADERS), frame(FRAME.data, 0, 1, Buffer.from("some")));
      assert.equal((await client.waitFor(FRAME.headers, 1)).flags & END_STREAM, END_STREAM);
      assert.deepEqual((await client.waitFor(FRAME.reset, 1)).payload, uint32(CODE.none));
      const body = Buffer.alloc(33 * MEBIBYTE);
      assert.equal((await requestHttp2(session, "/digest", { method: "POST", body })).status, 413);
    });

    test("a response that breaks off is reset, and never ended", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.send(head(1, "/broken"), head(3, "/broken?later"));
      for (const stream of [1, 3])
        assert.deepEqual((await client.waitFor(FRAME.reset, stream)).payload, uint32(CODE.internal));
      assert.deepEqual(
        client.frames.filter(({ stream, flags }) => stream > 0 && flags & END_STREAM),
        [],
      );
    });

    test("a response's head may span several frames", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      assert.equal(String((await client.send(head(1, "/huge")).waitFor(FRAME.data, 1)).payload), "x");
    });

    test("the request's signal is aborted by a reset of any code, and by the end of the connection", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      const endings = {
        cancel: () => client.send(frame(FRAME.reset, 0, 1, uint32(CODE.cancel))),
        none: () => client.send(frame(FRAME.reset, 0, 3, uint32(CODE.none))),
        internal: () => client.send(frame(FRAME.reset, 0, 5, uint32(CODE.internal))),
        gone: () => client.socket.destroy(),
      };
      for (const [index, [name, end]] of Object.entries(endings).entries()) {
        client.send(head(2 * index + 1, `/hang?${name}`));
        await untilNoted(server, name, "waiting");
        end();
        await untilNoted(server, name, "aborted");
      }
    });

    test("a body that is reset, or shorter than declared, never reaches a handler", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      const post = (stream, text, fields, flags = 0) => [
        head(stream, "/record", { ":method": "POST", ...fields }, END_HEADERS),
        frame(FRAME.data, flags, stream, Buffer.from(text)),
      ];
      client.send(...post(1, "reset"), ...post(3, "short", { "content-length": "9" }), head(5, "/hello"));
      await client.waitFor(FRAME.data, 5);
      client.send(frame(FRAME.reset, 0, 1, uint32(CODE.none)), frame(FRAME.data, END_STREAM, 3));
      await until(() => client.frames.some(({ type }) => type === FRAME.reset || type === FRAME.goaway), "a refusal");
      await requestHttp2(session, "/record", { method: "POST", body: "whole" });
      await server.waitForLog(/^handled whole/);
      assert.equal(server.logs.filter(({ msg }) => msg.startsWith("handled")).length, 1);
    });

    test("a stream beyond http2_max_streams is refused, and is an error once the client knows the limit", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.send(...Array.from({ length: 21 }, (_, index) => head(2 * index + 1, "/hang?many")));
      assert.deepEqual((await client.waitFor(FRAME.reset, 41)).payload, uint32(CODE.refused));
      assert.equal(client.frames.filter(({ type }) => type === FRAME.reset).length, 1);
      client.send(frame(FRAME.settings, ACK, 0), head(43, "/hello"));
      assert.equal((await client.closed())[0].code, CODE.protocol);
    });

    const floods = {
      resets: [700, (stream) => [head(stream, "/hang?flood"), frame(FRAME.reset, 0, stream, uint32(CODE.cancel))]],
      pings: [3000, () => [frame(FRAME.ping, 0, 0, Buffer.alloc(8))]],
      settings: [3000, () => [frame(FRAME.settings, 0, 0)]],
      "malformed requests": [300, (stream) => [head(stream, "/hello", { connection: "close" })]],
    };
    for (const [what, [count, make]] of Object.entries(floods)) {
      test(`too many ${what} close the connection`, async (t) => {
        const client = await FrameClient.connect(t, server.port());
        await client.send(head(1, "/hello")).waitFor(FRAME.data, 1);
        client.send(...Array.from({ length: count }, (_, index) => make(2 * index + 3)).flat());
        assert.notEqual((await client.closed()).at(-1)?.code, CODE.none);
      });
    }

    test("a client that reads nothing cannot make refusals pile up", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.socket.pause();
      const window = 2 ** 30;
      const settings = frame(FRAME.settings, 0, 0, Buffer.concat([Buffer.from([0, 4]), uint32(window)]));
      client.send(settings, frame(FRAME.windowUpdate, 0, 0, uint32(window)), head(1, "/endless?piled"));
      await plateau(() => noteOf(server, "piled"));
      client.send(...Array.from({ length: 5000 }, (_, index) => head(2 * index + 3, "/hello")));
      await untilNoted(server, "piled", "stopped");
    });

    test("a client that cancels now and then keeps its connection", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.send(
        ...Array.from({ length: 200 }, (_, index) => floods.resets[1](2 * index + 1)).flat(),
        head(401, "/hello"),
      );
      assert.equal(String((await client.waitFor(FRAME.data, 401)).payload), "hello");
    });

    test("a protocol error closes the connection and aborts its requests", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.send(head(1, "/hang?error"));
      await untilNoted(server, "error", "waiting");
      client.send(frame(FRAME.data, 0, 0, Buffer.from("on no stream")));
      assert.equal((await client.closed())[0].code, CODE.protocol);
      await untilNoted(server, "error", "aborted");

      const confused = await connectTls(server.port(), { ALPNProtocols: ["h2"] });
      await new FrameClient(confused).send(Buffer.from("GET / HTTP/1.1\r\nhost: localhost\r\n\r\n")).closed();
    });

    test("none of this has harmed the worker", () => assertUnharmed(server));
  });

  describe("time-outs", { concurrency: true }, () => {
    const scope = suiteScope();
    let server;
    before(async () => {
      const limits = "http_header_timeout 2\nhttp_body_timeout 1\nhttp_send_timeout 2\nhttp_keepalive_time 1";
      server = await startServer(scope, configure(limits));
    });

    test("a client that sends no request is closed", async (t) => {
      assert.deepEqual(await (await FrameClient.connect(t, server.port())).closed(), [{ last: 0, code: CODE.cancel }]);
    });

    test("a head that never ends closes the connection, even beside an open stream", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.send(head(1, "/hang?beside"));
      await untilNoted(server, "beside", "waiting");
      assert.equal((await client.send(head(3, "/hello", {}, END_STREAM)).closed())[0].code, CODE.cancel);
    });

    test("a head that is refused does not count as one that never ends", async (t) => {
      const session = await connectHttp2(t, server.url(), { maxSendHeaderBlockLength: MEBIBYTE });
      const slow = requestHttp2(session, "/slow");
      const headers = { "x-a": Array(60).fill("a".repeat(3000)) };
      await assert.rejects(requestHttp2(session, "/hello", { headers }), /ENHANCE_YOUR_CALM/);
      assert.equal((await slow).text, "finished");
    });

    test("an idle connection is closed gracefully, whatever it pings", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      const pinging = setInterval(() => client.send(frame(FRAME.ping, 0, 0, Buffer.alloc(8))), 200);
      t.after(() => clearInterval(pinging));
      const goaways = await client.send(head(1, "/hello")).closed();
      assert.deepEqual(
        [goaways[0], goaways.at(-1)],
        [
          { last: ANY_STREAM, code: CODE.none },
          { last: 1, code: CODE.none },
        ],
      );
    });

    test("a handler may take longer than any of them", async (t) => {
      assert.equal((await requestHttp2(await connectHttp2(t, server.url()), "/slow")).text, "finished");
    });

    test("a body that stops gets 408", async (t) => {
      const stream = (await connectHttp2(t, server.url())).request({ ":method": "POST", ":path": "/digest" });
      stream.write("some");
      assert.equal((await responseOf(stream)).status, 408);
    });

    test("a stream whose window never opens is reset", async (t) => {
      const session = await connectHttp2(t, server.url(), { settings: { initialWindowSize: 0 } });
      await Promise.all(
        ["/hello", "/endless?shut"].map((path) => assert.rejects(requestHttp2(session, path), /INTERNAL/)),
      );
      await untilNoted(server, "shut", "stopped");
    });

    test("a connection whose window never opens has its streams reset", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      client.send(head(1, "/whole"), head(3, "/whole"));
      await Promise.all([client.waitFor(FRAME.reset, 1), client.waitFor(FRAME.reset, 3)]);
    });
  });

  describe("across reloads and stops", IN_TURN, () => {
    const scope = suiteScope();
    let server;
    before(async () => {
      server = await startServer(scope, configure("worker_stop_timeout 30"));
    });

    test("a request that crosses with the GOAWAY is served", async (t) => {
      const client = await FrameClient.connect(t, server.port());
      await client.send(head(1, "/hello")).waitFor(FRAME.data, 1);
      client.socket.on("data", function onNotice() {
        if (!client.frames.some(({ type }) => type === FRAME.goaway)) return;
        client.socket.off("data", onNotice);
        client.send(head(3, "/hello"));
      });
      await server.reload();
      const goaways = await client.closed();
      assert.deepEqual([goaways[0].last, goaways.at(-1).last], [ANY_STREAM, 3]);
      assert.equal(String((await client.waitFor(FRAME.data, 3)).payload), "hello");
    });

    test("under load and without retries, every request is handled once across three reloads", async (t) => {
      const sessions = [];
      let connections = 0;
      const usableSession = async (slot) => {
        for (;;) {
          const pending = sessions[slot];
          const session = await pending;
          if (session && !session.closed) return session;
          if (sessions[slot] !== pending) continue;
          sessions[slot] = connectHttp2(t, server.url());
          connections++;
        }
      };
      const stop = applyLoad(16, async (number, client) => {
        const session = await usableSession(client % 4);
        const { text } = await requestHttp2(session, "/record", { method: "POST", body: String(number) });
        assert.equal(text, String(number));
        return number;
      });
      for (let round = 1; round <= 3; round++) {
        const [old] = server.children("worker");
        await server.reload();
        await until(() => !isAlive(old), "the old worker to exit");
      }
      const { results, failures } = await stop();
      assert.deepEqual(failures, []);
      assert.ok(connections > 12, `${connections} connections`);
      const handled = () => server.logs.flatMap(({ msg }) => /^handled (\d+)$/.exec(msg)?.slice(1).map(Number) ?? []);
      await until(() => handled().length >= results.length, "every number in the log");
      assert.deepEqual(handled().sort(), results.sort());
    });

    test("SIGTERM sends GOAWAY to an idle session, lets a stream finish, and exits before its deadline", async (t) => {
      const [idle, busy] = [await FrameClient.connect(t, server.port()), await connectHttp2(t, server.url())];
      await idle.send(head(1, "/hello")).waitFor(FRAME.data, 1);
      await server.request("/hello", { agent: keepAliveAgent(t, server.url()) });
      const slow = requestHttp2(busy, "/slow");
      await requestHttp2(busy, "/hello");
      const stoppedAt = Date.now();
      assert.deepEqual(await server.stop(), { status: 0, signal: null });
      assert.ok(Date.now() - stoppedAt < 30_000);
      assert.equal((await slow).text, "finished");
      assert.deepEqual((await idle.closed()).at(-1), { last: 1, code: CODE.none });
      assertUnharmed(server);
    });
  });

  test("long transfers add little to a worker, and one that outlasts a stop is cut off", async (t) => {
    const server = await startServer(t, configure("http_body_max 1G\nworker_stop_timeout 200ms"));
    const session = await connectHttp2(t, server.url());
    await requestHttp2(session, "/note?released");
    const [worker] = server.children("worker");
    const before = memoryOf(worker);

    const body = Buffer.alloc(96 * MEBIBYTE);
    const download = session.request({ ":path": "/endless?long" });
    let received = 0;
    download.on("data", (chunk) => {
      received += chunk.length;
      if (received > body.length) download.pause();
    });
    await once(download, "pause");
    assert.equal((await requestHttp2(session, "/sink/", { method: "POST", body })).text, String(body.length));
    const added = memoryOf(worker, "VmHWM") - before;
    assert.ok(added < 48 * MEBIBYTE, `${added} bytes`);

    const cutOff = assert.rejects(once(download.resume(), "close"), /code 8|CANCEL/);
    assert.equal((await server.stop()).status, 0);
    await cutOff;
    assert.ok(server.linesOf("access.log").some((line) => line.includes('"GET /endless HTTP/2.0" 200')));
  });

  test("http2 no leaves it out of ALPN, and http_keepalive_time 0 ends a connection after its first request", async (t) => {
    const server = await startServer(t, configure("http2 no"));
    const socket = await connectTls(server.port(), { ALPNProtocols: ["h2", "http/1.1"] });
    socket.destroy();
    assert.equal(socket.alpnProtocol, "http/1.1");

    server.write({ "redoubt.conf": configure("http_keepalive_time 0").config });
    await server.reload();
    const session = await connectHttp2(t, server.url());
    assert.equal((await requestHttp2(session, "/hello")).text, "hello");
    await until(() => session.destroyed, "the session to close");
  });
});
