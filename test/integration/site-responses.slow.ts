// header, compress, error_page and fallback.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import zlib from "node:zlib";
import WebSocket from "ws";
import { inEveryArrangement, startUpstream } from "../support/arrangements.ts";
import { makeDirectory, runCommand, site } from "../support/server.ts";
import { until } from "../support/wait.ts";

const TEXT = "All work and no play. ".repeat(200);
const LARGE = randomBytes(3 * 1024 * 1024).toString("hex");
const DECODERS = { gzip: zlib.createGunzip, br: zlib.createBrotliDecompress, zstd: zlib.createZstdDecompress };
const decoded = async ({ headers, bytes }) => String(await buffer(DECODERS[headers["content-encoding"]]().end(bytes)));
const accepting = (coding, more) => ({ headers: { "accept-encoding": coding, ...more } });

const app = `
import { reply, websocket } from "redoubt";
const TEXT = ${JSON.stringify(TEXT)};
export const text = () => reply(200, TEXT, { "x-powered-by": "app", "x-frame-options": "own", "set-cookie": "own=1" });
export const repeated = () => TEXT.repeat(2000);
export const broken = () => { throw new Error("on purpose"); };
export const explained = () => reply(404, "no such note");
export const socket = () => websocket({});
export const mounted = (_req, res) => res.setHeader("content-type", "text/plain").end(TEXT);
export const isMember = (value) => value === "member";
`;

const files = {
  "shop/server.cjs": `require("node:http")
    .createServer((req, res) => res.setHeader("content-type", "text/plain").end(req.url + ${JSON.stringify(TEXT)}))
    .listen(3000);`,
  "error.html": "<h1>Sorry, ünïcode</h1>",
  "public/index.html": "<h1>home</h1>",
  "public/app/index.html": "<h1>shell</h1>",
  "public/app/assets/main.js": TEXT,
  "public/static/a.txt": "a file",
  "public/static/large.txt": LARGE.repeat(2),
  "public/static/docs/index.html": "docs",
  "public/static/bare/b.txt": "b",
  "public/static/.env": "hidden",
};

/** The response that is still being written, for a test to go on with. */
let unfinished;

/** Answers with the status and headers in the query. */
function upstream(req, res) {
  const { pathname, searchParams } = new URL(req.url, "http://upstream");
  const { status = 200, ...headers } = Object.fromEntries(searchParams);
  if (!pathname.startsWith("/up/")) return res.end(`upstream ${req.method} ${req.url}`);
  if (headers.etag && req.headers["if-none-match"] === headers.etag) return res.writeHead(304, headers).end();
  if (req.headers["if-match"]) return res.writeHead(req.headers["if-match"] === headers.etag ? 204 : 412).end();
  res.writeHead(Number(status), { "content-type": "text/plain", ...headers });
  if (pathname === "/up/slow") unfinished = res;
  if (pathname === "/up/slow") res.write("data: first\n\n");
  else res.end(pathname === "/up/large" ? LARGE : TEXT);
}

async function options(scope) {
  const url = await startUpstream(scope, upstream);
  const global = `app shop {
  directory shop
  run server.cjs
}
domain localhost {
  attach main
  compress yes
  filemap / public/static
  filemap /members/ public/static members
  fallback app:shop
}
validator isMember function isMember
authentication members {
  authentication_type header
  authentication_value x-who
  authentication_validator isMember
}`;
  const routes = `
  compress yes
  header X-Frame-Options DENY
  header content-security-policy "default-src 'self'; img-src *"
  header set-cookie rule=1 ^/text$
  header -x-powered-by
  header -server ^/(text|up/|socket)
  header cache-control "max-age=31536000, immutable" ^/(app/assets|up/cached)/
  header cache-control no-store ^/private
  error_page 403 404 500 error.html
  return ^/private 403
  redirect ^/old$ 301 /new
  mount /mounted/ mounted
  proxy /up/ ${url}
  fallback ${url}
  filemap /app/ public/app
  fallback /app/index.html
  filemap /static/ public/static
  filemap /members/ public/static members`;
  const handlers = ["text", "repeated", "broken", "explained", "socket"];
  return { app, files, config: site({ tls: true, global, routes, handlers }) };
}

inEveryArrangement(options, (site) => {
  const ask = (...args) => site.ask(...args);

  test("header applies to whatever answers", async () => {
    for (const path of ["/text", "/mounted/", "/up/", "/static/a.txt", "/old", "/private", "/nothing", "/broken"]) {
      const { headers } = await ask(path);
      assert.equal(headers["x-frame-options"], "DENY", path);
      assert.equal(headers["content-security-policy"], "default-src 'self'; img-src *", path);
    }
    const socket = new WebSocket(site.server.url("/socket"), { rejectUnauthorized: false });
    const [[{ headers }]] = await Promise.all([once(socket, "upgrade"), once(socket, "open")]);
    socket.terminate();
    assert.equal(headers["x-frame-options"], "DENY");
    assert.equal(headers.server, undefined);
  });

  test("header removes the application's headers and the server's, on matching paths, and adds to cookies", async () => {
    const { headers } = await ask("/text");
    assert.deepEqual([headers["x-powered-by"], headers.server], [undefined, undefined]);
    assert.deepEqual(headers["set-cookie"], ["own=1", "rule=1"]);
    assert.equal((await ask("/up/?server=upstream")).headers.server, undefined);
    assert.equal((await ask("/mounted/")).headers.server, "redoubt");
  });

  test("a rule for caching spares errors and the fallback page, unless it forbids caching", async () => {
    const caching = async (path) => (await ask(path)).headers["cache-control"];
    assert.equal(await caching("/app/assets/main.js"), "max-age=31536000, immutable");
    assert.equal(await caching("/up/cached/?cache-control=private"), "max-age=31536000, immutable");
    assert.equal(await caching("/app/assets/gone.js"), undefined);
    assert.equal(await caching("/up/cached/?status=503"), undefined);
    assert.equal(await caching("/app/assets/deep-link"), "no-cache");
    assert.equal(await caching("/private"), "no-store");
  });

  test("compress encodes handlers, mounts and proxies, whole or in pieces", async () => {
    const bodies = {
      "/text": TEXT,
      "/mounted/": TEXT,
      "/up/": TEXT,
      "/up/large": LARGE,
      "/repeated": TEXT.repeat(2000),
    };
    for (const coding of Object.keys(DECODERS)) {
      for (const [path, body] of Object.entries(bodies)) {
        const response = await ask(path, accepting(coding));
        assert.equal(response.headers["content-encoding"], coding, path);
        assert.equal(response.headers.vary, "accept-encoding", path);
        assert.ok(response.bytes.length < body.length * 0.7 && (await decoded(response)) === body, `${coding} ${path}`);
      }
    }
  });

  test("compress follows the client's ranking, and HEAD says what GET would", async () => {
    const choices = {
      "gzip, deflate, br, zstd": "zstd",
      "br;q=0.5, gzip": "gzip",
      "gzip;q=0": undefined,
      lzma: undefined,
    };
    for (const [accepted, coding] of Object.entries(choices)) {
      const { headers } = await ask("/text", accepting(accepted));
      assert.deepEqual([headers["content-encoding"], headers.vary], [coding, "accept-encoding"], accepted);
    }
    const { headers } = await ask("/text", { method: "HEAD", ...accepting("br") });
    assert.deepEqual([headers["content-encoding"], headers["content-length"]], ["br", undefined]);
  });

  test("a compressed body has an ETag of its own, which conditional requests can use", async () => {
    const path = `/up/?etag=%22v1%22&accept-ranges=bytes`;
    const { etag, "accept-ranges": ranges } = (await ask(path, accepting("gzip"))).headers;
    assert.deepEqual([etag, ranges], ['"v1~gzip"', undefined]);
    const again = await ask(path, accepting("gzip", { "if-none-match": etag }));
    assert.deepEqual([again.status, again.headers.etag], [304, etag]);
    assert.equal((await ask(path, accepting("gzip", { "if-none-match": '"v1"' }))).headers.etag, '"v1"');
    assert.equal((await ask(path, accepting("br", { "if-none-match": etag }))).status, 200);
    assert.equal((await ask(path, { method: "PUT", headers: { "if-match": etag } })).status, 204);
  });

  test("compress leaves alone ranges, no-transform, images, small bodies and what is encoded", async () => {
    const queries = [
      "status=206&content-range=bytes+0-4399/9000",
      "cache-control=no-transform",
      "content-type=image/png",
    ];
    for (const query of queries) assert.equal((await ask(`/up/?${query}`, accepting("gzip"))).text, TEXT, query);
    assert.equal((await ask("/up/", accepting("gzip", { range: "bytes=0-" }))).text, TEXT);
    const encoded = await ask("/up/?content-encoding=x-own", accepting("gzip"));
    assert.deepEqual([encoded.headers["content-encoding"], encoded.text], ["x-own", TEXT]);
    assert.equal((await ask("/explained", accepting("gzip"))).text, "no such note");
  });

  test("files keep their own compression", async () => {
    const small = await ask("/app/assets/main.js", accepting("gzip"));
    assert.equal(await decoded(small), TEXT);
    assert.equal(
      (await ask("/app/assets/main.js", accepting("gzip", { "if-none-match": small.headers.etag }))).status,
      304,
    );
    assert.ok((await ask("/static/large.txt", accepting("gzip"))).text === files["public/static/large.txt"]);
  });

  test("a chunk arrives before the next is written, and an event stream is not compressed", async () => {
    const cases = [...Object.keys(DECODERS).map((coding) => [coding, "text/html"]), ["gzip", "text/event-stream"]];
    for (const [coding, type] of cases) {
      const stream = await site.open(`/up/slow?content-type=${type}`, accepting(coding));
      assert.equal(stream.headers["content-encoding"], type === "text/html" ? coding : undefined);
      let received = "";
      const body = (type === "text/html" ? stream.pipe(DECODERS[coding]()) : stream).on("data", (bytes) => {
        received += bytes;
      });
      await until(() => received === "data: first\n\n", `the first chunk in ${coding}`);
      unfinished.end("last");
      await once(body, "end");
      assert.equal(received, "data: first\n\nlast");
    }
  });

  test("a compressed response whose upstream breaks off does not look whole", async () => {
    const stream = await site.open("/up/slow", accepting("gzip"));
    unfinished.destroy();
    await assert.rejects(buffer(stream));
  });

  test("error_page is the body of Redoubt's own errors, and of no one else's", async () => {
    for (const [path, status] of Object.entries({
      "/nothing": 404,
      "/private": 403,
      "/broken": 500,
      "/members/a.txt": 403,
    })) {
      const response = await ask(path);
      assert.deepEqual([response.status, response.text], [status, files["error.html"]], path);
      assert.equal(response.headers["content-type"], "text/html; charset=utf-8");
    }
    assert.equal((await ask("/explained")).text, "no such note");
    assert.equal((await ask("/up/?status=404")).text, TEXT);
  });

  test("a fallback page answers deep links, and not a missing script or image", async () => {
    const navigation = { accept: "text/html,*/*;q=0.8", "sec-fetch-dest": "document" };
    const pages = [["/app/users/7"], ["/app/assets"], ["/app/assets/"], ["/app/users/ann@example.com", navigation]];
    for (const [path, headers] of pages) assert.equal((await ask(path, { headers })).text, "<h1>shell</h1>", path);
    const others = [
      ["/app/gone.js"],
      ["/app/gone.png"],
      ["/app/chunk", { "sec-fetch-dest": "script" }],
      ["/app/avatar", { accept: "image/webp,*/*" }],
      ["/app/data", { accept: "application/json, */*" }],
    ];
    for (const [path, headers] of others) assert.equal((await ask(path, { headers })).status, 404, path);
    assert.equal((await ask("/app/users/7", { method: "POST" })).status, 405);
  });

  test("a fallback upstream gets all that is not a file, with its path as sent", async () => {
    assert.equal((await ask("/static/a.txt")).text, "a file");
    assert.equal((await ask("/static/docs/")).text, "docs");
    assert.equal((await ask("/static/docs")).status, 302);
    for (const path of ["/static/", "/static/gone.js?x=1", "/static/bare", "/static/.env", "/static/a%2Fb"]) {
      assert.equal((await ask(path)).text, `upstream GET ${path}`);
    }
    assert.equal((await ask("/static/a.txt", { method: "POST", body: "x" })).text, "upstream POST /static/a.txt");
  });

  test("an app can be the fallback, and its answers are compressed", async () => {
    const askShop = (path, more) => ask(path, accepting("br", { host: "localhost", ...more }));
    const member = { "x-who": "member" };
    assert.equal((await askShop("/a.txt")).text, "a file");
    assert.equal(await decoded(await askShop("/cart?id=1")), `/cart?id=1${TEXT}`);
    assert.equal((await askShop("/members/a.txt", member)).text, "a file");
    assert.equal(await decoded(await askShop("/members/cart", member)), `/members/cart${TEXT}`);
    assert.equal((await askShop("/members/cart")).status, 403);
  });

  test("a fallback has its filemap's authentication", async () => {
    const headers = { "x-who": "member" };
    assert.equal((await ask("/members/a.txt", { headers })).text, "a file");
    assert.equal((await ask("/members/page", { headers })).text, "upstream GET /members/page");
    for (const method of ["GET", "POST"]) assert.equal((await ask("/members/page", { method })).status, 403);
  });
});

test("check refuses an error page that is missing, empty or a key", async () => {
  const causes = { "gone.html": /cannot open/, "empty.html": /is empty/, "key.pem": /may hold a private key/ };
  const lines = (name) =>
    `https_port 0\nhttp_port 0\ndomain a {\nerror_page 404 ${name}\ncertfile key.pem\ncertkey key.pem\n}`;
  for (const [name, cause] of Object.entries(causes)) {
    const cwd = makeDirectory({ "redoubt.conf": lines(name), "empty.html": "", "key.pem": "key" });
    const { status, stdout, stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd });
    assert.equal(status, 1);
    assert.match(stdout + stderr, new RegExp(`redoubt.conf:4: .*${cause.source}`));
  }
});
