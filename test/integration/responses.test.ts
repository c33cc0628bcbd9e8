import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { before, describe, test } from "node:test";
import { gzipSync } from "node:zlib";
import { RawClient, request } from "../support/client.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { memoryOf } from "../support/processes.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const MIB = 1024 * 1024;

const app = String.raw`
import { once } from "node:events";
import { createReadStream } from "node:fs";
import { PassThrough, Readable } from "node:stream";
import { eventStream, reply, RequestError } from "redoubt";

const released = new Set();
let produced = 0;
let large;
async function* words(...list) {
  for (const word of list) yield word instanceof Error ? Promise.reject(word) : word;
}
const quietNode = (req) => new PassThrough().on("close", () => released.add(req.query));
const quietWeb = (req) => new ReadableStream({ start: (out) => out.enqueue(Buffer.from("a")), cancel: () => released.add(req.query) });
async function* waiting(req) {
  try {
    yield "first";
    await once(req.signal, "abort");
  } finally {
    released.add(req.query);
  }
}

const answers = {
  status: () => ({ released: [...released], produced, hasUndici: process.moduleLoadList.some((name) => name.includes("undici")) }),
  text: () => "grüße",
  json: () => ({ id: 2n ** 64n - 1n, list: [null] }),
  zero: () => 0,
  null: () => null,
  nothing: () => {},
  bytes: () => Buffer.from("abc"),
  buffer: () => new Uint8Array([97, 98]).buffer,
  view: () => new DataView(new Uint8Array([97, 98, 99]).buffer, 1),
  blob: () => new Blob(["a", "b".repeat(70_000)], { type: "text/x-b" }),
  reply: () => reply(201, Promise.resolve("<p>"), { "Content-Type": "text/html", link: ["a", "b"], absent: undefined, "content-length": 99 }),
  generator: () => words("a", "", Buffer.from("b")),
  iterator: () => ["a", "b"].values(),
  node: () => Readable.from(["a", "b"]),
  web: () => new Blob(["ab"]).stream(),
  longText: () => "a" + "😀".repeat(100_000),
  response: () => new Response("ab", { status: 202, headers: [["set-cookie", "a=1"], ["set-cookie", "b=2"], ["connection", "x"]] }),
  redirect: () => Response.redirect("https://a.test/", 303),
  fetched: (req) => fetch(req.query),
  declared: (req) => reply(200, words("ab", "cd"), { "content-length": req.query }),

  thrown() { throw new Error("thrown at once"); },
  async rejected() { throw null; },
  unsendable: () => () => {},
  circular() { const loop = {}; loop.loop = loop; return loop; },
  badChunk: () => words(7),
  badStatus: () => reply(99),
  missingFile: () => createReadStream(new URL("absent", import.meta.url)),
  async usedResponse() { const response = new Response("a"); await response.text(); return response; },
  failsLate: () => words("a", new Error("failed late")),
  refused(req) {
    req.setHeader("cache-control", "max-age=999");
    req.setHeader("access-control-allow-origin", "*");
    throw new RequestError(Number(req.query), "<b>why</b>");
  },

  splitValue: (req) => reply(200, "a", { "x-a": decodeURIComponent(req.query) }),
  splitName: (req) => reply(200, "a", { [decodeURIComponent(req.query)]: "a" }),
  splitAdded: (req) => req.setHeader("x-a", decodeURIComponent(req.query)),
  splitCookieName: (req) => req.setCookie(decodeURIComponent(req.query), "a"),
  splitCookiePath: (req) => req.setCookie("a", "a", { path: decodeURIComponent(req.query) }),
  added(req) {
    for (const [name, value] of [["x-a", 1], ["x-a", 2], ["x-b", 1], ["vary", "origin"], ["content-type", "text/csv"]]) req.setHeader(name, value);
    return reply(200, "a", { "X-B": "own", vary: "accept" });
  },
  cookie(req) {
    const [name, value, options] = JSON.parse(decodeURIComponent(req.query));
    req.setCookie(name, value, options?.expires ? { ...options, expires: new Date(options.expires) } : options);
  },

  quietNode(req) { const stream = quietNode(req); stream.write("a"); return stream; },
  quietWeb,
  quietResponse: (req) => new Response(quietWeb(req)),
  badHeaderStream: (req) => reply(200, quietNode(req), { "x-a": "\n" }),
  waiting,
  async *endless(req) {
    try {
      for (;;) yield Buffer.alloc(65_536, (produced += 65_536));
    } finally {
      released.add(req.query);
    }
  },
  prepare: () => void (large = Buffer.alloc(96 * 1024 * 1024, "x")),
  large: () => large,

  events: () => eventStream(words("a\r\nb\n\nevent: c", { event: "e", id: 7, retry: 50, data: { a: "\n" } }, { data: "" })),
  splitEvent: () => eventStream(words({ event: "a\ndata: b", data: "c" })),
  quietEvents: (req) => eventStream(waiting(req), { heartbeat: 20 }),
  lastingEvents: (req) => eventStream(waiting(req)),
};
export const answer = (req) => answers[req.captures[0]](req);
`;

describe("responses", () => {
  const scope = suiteScope();
  let server;
  let worker;
  const status = async () => (await server.request("/status")).json();
  const whenReleased = (name) => until(async () => (await status()).released.includes(name), `${name} to be released`);
  const open = async (path) => (await RawClient.connect(server.port())).send(`GET ${path} HTTP/1.1\r\nhost: a\r\n\r\n`);
  const connectSecurely = (t) => connectHttp2(t, server.url("", "secure"));

  before(async () => {
    const routes = "route ^/(.*)$ {\n handler answer\n }";
    const global = `pledge inet\nworker_drain_timeout 10m\nserver secure {\n bind 127.0.0.1 0\n }\ndomain * {\n attach secure\n ${routes}\n }`;
    server = await startServer(scope, { app, config: site({ global, routes }) });
    [worker] = server.children("worker");
  });

  test("each kind of value has its type and its framing, over both versions of HTTP", async (t) => {
    const [text, bytes] = ["text/plain; charset=utf-8", "application/octet-stream"];
    const expected = {
      text: [200, text, "7", "grüße"],
      json: [200, "application/json", "41", '{"id":18446744073709551615,"list":[null]}'],
      zero: [200, "application/json", "1", "0"],
      null: [200, "application/json", "4", "null"],
      nothing: [204, undefined, undefined, ""],
      bytes: [200, bytes, "3", "abc"],
      buffer: [200, bytes, "2", "ab"],
      view: [200, bytes, "2", "bc"],
      blob: [200, "text/x-b", "70001", `a${"b".repeat(70_000)}`],
      reply: [201, "text/html", "3", "<p>"],
      longText: [200, text, "400001", `a${"😀".repeat(100_000)}`],
      "declared?4": [200, bytes, "4", "abcd"],
      ...Object.fromEntries(
        ["generator", "iterator", "node", "web"].map((name) => [name, [200, bytes, undefined, "ab"]]),
      ),
    };
    const session = await connectSecurely(t);
    for (const [name, answer] of Object.entries(expected)) {
      for (const got of [await server.request(`/${name}`), await requestHttp2(session, `/${name}`)]) {
        assert.deepEqual(
          [got.status, got.headers["content-type"], got.headers["content-length"], got.text],
          answer,
          name,
        );
      }
      const head = await server.request(`/${name}`, { method: "HEAD" });
      assert.deepEqual([head.status, head.headers["content-length"]], [answer[0], answer[2]], name);
    }
  });

  test("undici is not loaded until the application makes a Response, which keeps its status and headers", async () => {
    assert.equal((await status()).hasUndici, false);
    const got = await server.request("/response");
    assert.deepEqual(
      [got.status, got.headers["set-cookie"], got.headers.connection, got.text],
      [202, ["a=1", "b=2"], "close", "ab"],
    );
    assert.equal((await server.request("/redirect")).headers.location, "https://a.test/");
    assert.equal((await status()).hasUndici, true);
  });

  test("a Response from fetch loses the encoding that fetch has undone, and no other", async (t) => {
    const peer = createServer((req, res) =>
      res.setHeader("content-encoding", req.url.slice(1)).end(gzipSync("plain")),
    ).listen(0, "127.0.0.1");
    await once(peer, "listening");
    t.after(() => peer.close().closeAllConnections());
    const fetched = (coding) => server.request(`/fetched?http://127.0.0.1:${peer.address().port}/${coding}`);
    const { headers, text } = await fetched("gzip");
    assert.deepEqual([headers["content-encoding"], text], [undefined, "plain"]);
    const unknown = await fetched("x-deflate");
    assert.deepEqual([unknown.headers["content-encoding"], unknown.bytes], ["x-deflate", gzipSync("plain")]);
  });

  test("a failure gives 500 and a logged stack, and the worker lives", async () => {
    const expected = {
      thrown: /thrown at once/,
      rejected: /null/,
      unsendable: /this function has no form in JSON/,
      circular: /circular/,
      badChunk: /must yield strings or bytes, not number/,
      badStatus: /from 200 to 599/,
      missingFile: /ENOENT/,
      usedResponse: /already been read/,
      "declared?many": /content-length must be a number/,
    };
    for (const [name, message] of Object.entries(expected)) {
      const since = server.logs.length;
      const got = await server.request(`/${name}`);
      assert.deepEqual([got.status, got.text], [500, ""], name);
      assert.match((await server.waitForLog(/^handler answer failed/, since)).msg, message);
    }
    assert.match((await server.waitForLog(/thrown at once/)).stack, /at .*app\.ts:\d+/);
    await server.request("/missingFile", { method: "HEAD" });
    await status();
    assert.deepEqual(server.children("worker"), [worker]);
  });

  test("a stream that fails or breaks its declared length never looks whole", async (t) => {
    const session = await connectSecurely(t);
    for (const path of ["/failsLate", "/declared?3", "/declared?5", "/splitEvent"]) {
      await assert.rejects(server.request(path), { code: "ECONNRESET" }, path);
      await assert.rejects(requestHttp2(session, path), undefined, path);
    }
    for (const message of [/failed late/, /longer than/, /shorter than/, /cannot hold a line break/])
      await server.waitForLog(message);
  });

  test("a RequestError is the response, as plain text below 500, without the headers of the content that was meant", async () => {
    const { status, headers, text } = await server.request("/refused?409");
    assert.deepEqual([status, text, headers["content-type"]], [409, "<b>why</b>\n", "text/plain; charset=utf-8"]);
    assert.deepEqual([headers["cache-control"], headers["access-control-allow-origin"]], [undefined, "*"]);
    assert.equal((await server.request("/refused?503")).text, "");
  });

  test("no name or value can split a header", async () => {
    for (const name of ["splitValue", "splitName", "splitAdded", "splitCookieName", "splitCookiePath"]) {
      // The last two are CR and LF once they have been cut down to a byte.
      for (const text of ["a\r\nx-evil: 1", "a\nx-evil: 1", "a\0", "a\u010d\u010ax-evil: 1"]) {
        const got = await server.request(`/${name}?${encodeURIComponent(text)}`);
        assert.deepEqual([got.status, got.headers["x-evil"]], [500, undefined], name);
      }
    }
  });

  test("setHeader replaces an earlier value, and gives way to the response's own", async () => {
    const { headers } = await server.request("/added");
    assert.deepEqual(
      [headers["x-a"], headers["x-b"], headers.vary, headers["content-type"]],
      ["2", "own", "origin, accept", "text/csv"],
    );
  });

  test("cookies are Secure, HttpOnly, SameSite=Lax and for the host alone, unless told otherwise", async () => {
    const set = (...args) => server.request(`/cookie?${encodeURIComponent(JSON.stringify(args))}`);
    assert.deepEqual((await set("a", "b;\r\nü")).headers["set-cookie"], [
      "a=b%3B%0D%0A%C3%BC; Path=/; HttpOnly; Secure; SameSite=Lax",
    ]);
    const options = {
      path: "/p",
      domain: "a.test",
      maxAge: 0,
      expires: 1000,
      secure: false,
      httpOnly: false,
      sameSite: "strict",
    };
    assert.deepEqual((await set("a", "", options)).headers["set-cookie"], [
      "a=; Max-Age=0; Domain=a.test; Path=/p; Expires=Thu, 01 Jan 1970 00:00:01 GMT; SameSite=Strict",
    ]);
    const dropped = [
      ["a", "b".repeat(4096)],
      ["a", "b", { sameSite: "none", secure: false }],
      ["__Host-a", "b", { path: "/p" }],
      ["a", 1],
    ];
    for (const args of dropped) assert.equal((await set(...args)).status, 500);
  });

  test("a quiet source is released when its client leaves, and for HEAD", async (t) => {
    const session = await connectSecurely(t);
    const leave = async (kind) => {
      const [closing, resetting] = [await open(`/${kind}?${kind}-close`), await open(`/${kind}?${kind}-reset`)];
      const stream = session.request({ ":path": `/${kind}?${kind}-cancel` });
      await Promise.all([closing.waitFor(/\r\n\r\n./), resetting.waitFor(/\r\n\r\n./), once(stream, "data")]);
      closing.socket.end();
      resetting.socket.resetAndDestroy();
      stream.close(8);
      for (const way of ["close", "reset", "cancel"]) await whenReleased(`${kind}-${way}`);
    };
    await Promise.all(["quietNode", "quietWeb", "quietResponse", "waiting", "lastingEvents"].map(leave));
    for (const kind of ["quietNode", "quietWeb", "quietResponse"]) {
      assert.equal((await server.request(`/${kind}?${kind}-head`, { method: "HEAD" })).status, 200);
      await whenReleased(`${kind}-head`);
    }
    assert.deepEqual(
      server.logs.filter(({ path }) => /^\/(quiet|waiting|lasting)/.test(path)),
      [],
    );
    assert.equal((await server.request("/badHeaderStream?unsent")).status, 500);
    await whenReleased("unsent");
  });

  test("a slow reader holds an endless generator back, and ends it by leaving", async (t) => {
    const client = await open("/endless?http1");
    client.socket.pause();
    const stream = (await connectSecurely(t)).request({ ":path": "/endless?http2" });
    await once(stream, "response");
    let last = -1;
    const settled = () =>
      until(async () => {
        const earlier = last;
        last = (await status()).produced;
        return last === earlier && last;
      }, "the generators to stop");
    const held = await settled();
    t.diagnostic(`two generators made ${(held / MIB).toFixed(1)} MiB for clients that read nothing`);
    assert.ok(held < 32 * MIB, `${held} bytes`);

    client.socket.removeAllListeners("data").resume();
    await until(
      async () => (await status()).produced > held + 32 * MIB,
      "the generator to go on, and others to be served",
    );
    client.socket.destroy();
    stream.close(8);
    await whenReleased("http1");
    await whenReleased("http2");
  });

  test("large bytes are not copied for slow readers", async (t) => {
    await server.request("/prepare");
    const idle = memoryOf(worker);
    const clients = [await open("/large"), await open("/large")];
    for (const { socket } of clients) await once(socket, "data").then(() => socket.pause());
    await status();
    const growth = (memoryOf(worker) - idle) / MIB;
    t.diagnostic(`two stalled readers of 96 MiB added ${growth.toFixed(1)} MiB`);
    assert.ok(growth < 32, `${growth} MiB`);
    for (const { socket } of clients) socket.destroy();
    assert.ok((await request(server.url("/large"))).bytes.equals(Buffer.alloc(96 * MIB, "x")));
  });

  test("events keep their data as data, and a quiet stream has a heartbeat", async () => {
    const { headers, text } = await server.request("/events");
    assert.deepEqual([headers["content-type"], headers["cache-control"]], ["text/event-stream", "no-store"]);
    assert.equal(
      text,
      ':\n\ndata: a\ndata: b\ndata: \ndata: event: c\n\nevent: e\nid: 7\nretry: 50\ndata: {"a":"\\n"}\n\ndata: \n\n',
    );
    const client = await open("/quietEvents");
    await client.waitFor(/data: first\n\n(\r\n3\r\n:\n\n){3}/);
    client.socket.destroy();
  });

  test("event streams end in good order when their worker drains, long before its deadline", async (t) => {
    const client = await open("/lastingEvents");
    const stream = (await connectSecurely(t)).request({ ":path": "/lastingEvents" });
    await Promise.all([client.waitFor(/data: first/), once(stream, "response")]);
    const received = stream.toArray();
    await server.reload();
    await client.waitFor(/\r\n0\r\n\r\n$/);
    assert.equal((await received).join(""), ":\n\ndata: first\n\n");
    await until(() => !server.children("worker").includes(worker), "the old worker to exit");
  });
});
