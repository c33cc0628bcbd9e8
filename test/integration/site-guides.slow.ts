// Runs the configuration of each guide to an everyday site, with a real CA. Only the ports differ from the page.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { before, test } from "node:test";
import { gunzipSync } from "node:zlib";
import express from "express";
import WebSocket, { WebSocketServer } from "ws";
import { whenServing } from "../support/acme.ts";
import { startUpstream } from "../support/arrangements.ts";
import { needsChromium, openPage } from "../support/browser.ts";
import { request } from "../support/client.ts";
import { parse } from "../support/manual.ts";
import { needsPebble, startPebble, startRelay } from "../support/pebble.ts";
import { skipFileIfUnmet } from "../support/prerequisites.ts";
import { redoubt, startServer, suiteScope } from "../support/server.ts";

await skipFileIfUnmet(needsPebble);

/** The same sites for Caddy. */
const CADDYFILES = {
  "automatic-https": `example.com {
  reverse_proxy 127.0.0.1:3000
}
www.example.com {
  redir https://example.com{uri} 308
}`,
  "single-page-application": `example.com {
  root * dist
  try_files {path} /index.html
  file_server
  header /assets/* Cache-Control "max-age=31536000, immutable"
  reverse_proxy /api/* 127.0.0.1:3000
}`,
  "compression-and-headers": `example.com {
  encode zstd gzip
  header Content-Security-Policy "default-src 'self'; frame-ancestors 'none'"
  header Referrer-Policy strict-origin-when-cross-origin
  header -X-Powered-By
  reverse_proxy 127.0.0.1:3000
}`,
  "admin-area": `example.com {
  @outside expression path('/admin/*') && !remote_ip('10.0.0.0/8')
  respond @outside 403
  basicauth /admin/* {
    ann HASH
  }
  reverse_proxy 127.0.0.1:3000
}`,
  "files-then-application": `example.com {
  root * public
  @missing not file
  reverse_proxy @missing 127.0.0.1:3000
  file_server
}`,
};

const PAGE = "<p>A page of some length.</p>".repeat(50);
const files = {
  "dist/index.html":
    '<!doctype html><link rel="icon" href="data:,"><script type="module" src="/assets/app-1a2b.js"></script>',
  "dist/assets/app-1a2b.js": `const { path } = await (await fetch("/api" + location.pathname)).json();
document.body.innerHTML = "<h1>" + path + "</h1>";`,
  "public/robots.txt": "a file",
};

const sockets = new WebSocketServer({ noServer: true });
const application = express()
  .get("/page", (_req, res) => res.send(PAGE))
  .get("/admin", (_req, res) => res.send("secret"))
  .get("/socket", (req) => sockets.handleUpgrade(req, req.socket, Buffer.alloc(0), (socket) => socket.close(4000)))
  .use((req, res) => res.json({ method: req.method, path: req.url }));

const configurationOf = (guide) =>
  parse(`docs/guides/${guide}.md`).blocks.find(({ code }) => /^domain /m.test(code)).code;

const scope = suiteScope();
let server;
let pebble;
let upstream;

/** The trusted proxy is for a test to come from another address. */
function complete(guide) {
  const setting = `workers 1\nhttps_port 0\nhttp_port 0\ntrusted_proxies 127.0.0.1\nacme_provider ${pebble.provider}\nacme_ca ca.pem\n`;
  return setting + configurationOf(guide).replaceAll("http://127.0.0.1:3000", upstream);
}

async function follow(guide) {
  server.write({ "redoubt.conf": complete(guide) });
  await server.reload();
}

function ask(path, { host = "example.com", scheme = "https", headers, ...options } = {}) {
  return request(`${scheme}://127.0.0.1:${server.port(scheme)}`, {
    path,
    ca: pebble.root,
    headers: { host, ...headers },
    ...options,
  });
}

before(async () => {
  let starting;
  upstream = await startUpstream(scope, application);
  pebble = await startPebble(scope, {
    validationPort: await startRelay(scope, async () => (await starting).port("https")),
  });
  starting = startServer(scope, { config: complete("automatic-https"), files: { ...files, "ca.pem": pebble.ca } });
  server = await starting;
  for (const name of ["example.com", "www.example.com"]) await whenServing(server, name);
});

test("no guide takes more than two lines more than its Caddyfile", () => {
  const countLines = (text) => text.trim().split("\n").length;
  for (const [guide, caddyfile] of Object.entries(CADDYFILES)) {
    assert.ok(countLines(configurationOf(guide)) <= countLines(caddyfile) + 2, guide);
  }
});

test("an application behind automatic HTTPS", async () => {
  assert.equal((await ask("/a?b")).json().path, "/a?b");
  assert.equal((await ask("/a?b", { scheme: "http" })).headers.location, "https://example.com/a?b");
  assert.equal((await ask("/a?b", { host: "www.example.com" })).headers.location, "https://example.com/a?b");
  assert.equal((await ask("/", { host: "www.example.com" })).headers.location, "https://example.com/");
});

test("a single-page application, in a browser", needsChromium, async (t) => {
  await follow("single-page-application");
  const page = await openPage(t, ["example.com"]);
  const origin = `https://example.com:${server.port("https")}`;
  const responses = new Map();
  page.on("response", (response) => responses.set(new URL(response.url()).pathname, response));
  for (const path of ["/", "/orders/7", "/users/ann@example.com"]) {
    await page.goto(origin + path);
    assert.equal(await page.textContent("h1"), `/api${path}`);
    assert.equal(responses.get(path).headers()["cache-control"], "no-cache");
  }
  assert.equal(responses.get("/assets/app-1a2b.js").headers()["cache-control"], "max-age=31536000, immutable");

  await page.evaluate(
    `Promise.allSettled([import("/assets/old-9z.js"), Object.assign(new Image(), { src: "/avatar" }).decode()])`,
  );
  for (const path of ["/assets/old-9z.js", "/avatar"]) assert.equal(responses.get(path).status(), 404);
  assert.equal((await ask("/assets/old-9z.js")).headers["cache-control"], undefined);
});

test("compression and security headers", async () => {
  await follow("compression-and-headers");
  const { headers, bytes } = await ask("/page", { headers: { "accept-encoding": "gzip" } });
  assert.equal(String(gunzipSync(bytes)), PAGE);
  assert.equal(headers["content-security-policy"], "default-src 'self'; frame-ancestors 'none'");
  assert.equal(headers["referrer-policy"], "strict-origin-when-cross-origin");
  assert.ok(headers["strict-transport-security"] && headers["x-content-type-options"] && !headers["x-powered-by"]);
});

test("an admin area", async () => {
  execFileSync(redoubt, ["passwd", "staff.htpasswd", "ann"], { cwd: server.directory, input: "hers" });
  await follow("admin-area");
  const headers = { "x-forwarded-for": "10.1.1.1" };
  assert.equal((await ask("/page")).status, 200);
  for (const path of ["/admin/", "/admin", "/ADMIN/"]) {
    assert.equal((await ask(path, { auth: "ann:hers" })).status, 403);
    assert.equal((await ask(path, { headers })).status, 401);
    assert.equal((await ask(path, { headers, auth: "ann:hers" })).text, "secret");
  }
});

test("files first, and then the application", async () => {
  await follow("files-then-application");
  assert.equal((await ask("/robots.txt")).text, "a file");
  assert.deepEqual((await ask("/")).json(), { method: "GET", path: "/" });
  assert.deepEqual((await ask("/robots.txt", { method: "POST" })).json(), { method: "POST", path: "/robots.txt" });
  const socket = new WebSocket(`wss://127.0.0.1:${server.port("https")}/socket`, {
    ca: pebble.root,
    servername: "example.com",
    headers: { host: "example.com" },
  });
  assert.equal((await once(socket, "close"))[0], 4000);
});
