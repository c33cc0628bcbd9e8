import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdirSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import * as suite from "node:test";
import { test } from "node:test";
import { WebSocketServer } from "ws";
import { makeCertificate, makeCrl } from "../support/certificates.ts";
import { RawClient } from "../support/client.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { lengthOf, MEMBERS, MiB, openRequest, openWebSocket, pour, whenStalled } from "../support/passing-through.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { memoryOf } from "../support/processes.ts";
import {
  launchServer,
  makeDirectory,
  repository,
  runCommand,
  site,
  startExample,
  startServer,
} from "../support/server.ts";
import { until } from "../support/wait.ts";

/** What reached the upstreams, oldest first. */
const arrivals = [];
const arrivalsAt = (url) => arrivals.filter(({ req }) => req.url === url);
const arrivalAt = (url) => until(() => arrivalsAt(url)[0], `${url} to reach the upstream`);

/** Leaves paths with "manual" in them for the test to answer. */
async function reflect(req, res) {
  const isReused = arrivals.some((earlier) => earlier.req.socket === req.socket);
  arrivals.push({ req, res, isReused });
  if (req.url.includes("stale") && isReused) return req.socket.destroy();
  if (req.url.includes("manual")) return;
  const { method, url, headers, socket } = req;
  const body = await text(req).catch(() => undefined);
  const answer = JSON.stringify({ method, url, headers, body, port: socket.localPort, servername: socket.servername });
  res.writeHead(200, { "content-length": Buffer.byteLength(answer) }).end(answer);
}

async function listening(server, ...address) {
  await once(server.listen(...(address.length > 0 ? address : [0, "127.0.0.1"])), "listening");
  server.on("connection", (socket) => socket.unref());
  return server.unref().address().port;
}

async function closedPort() {
  const server = net.createServer();
  const port = await listening(server);
  server.close();
  return port;
}

const upstream = http.createServer(reflect);
const webSockets = new WebSocketServer({ noServer: true, perMessageDeflate: true });
upstream.on("upgrade", (req, socket, head) => {
  if (req.url.includes("manual")) return arrivals.push({ req });
  webSockets.handleUpgrade(req, socket, head, (peer) => {
    peer.on("message", (message) => peer.send(message));
    arrivals.push({ req, peer, closed: once(peer, "close") });
  });
});

const authority = await makeCertificate({ name: "Upstream CA", ca: true });
const secureUpstream = ({ cert, key }) => listening(https.createServer({ cert, key }, reflect));
const directory = makeDirectory({ "ca.pem": authority.cert });
mkdirSync(join(directory, "jail"));
const socketPath = join(directory, "jail/app.sock");
await listening(http.createServer(reflect), socketPath);
chmodSync(socketPath, 0o777);

const ports = {
  first: await listening(upstream),
  second: await listening(http.createServer(reflect)),
  unlisted: await listening(http.createServer(reflect)),
  closed: await closedPort(),
  mute: await listening(net.createServer((socket) => socket.on("error", () => {}))),
  secure: await secureUpstream(await makeCertificate({ issuer: authority })),
  stranger: await secureUpstream(await makeCertificate()),
};
const at = (name, path = "") => `http://127.0.0.1:${ports[name]}${path}`;

const server = await startServer(suite, {
  app: `
    import { connect } from "node:net";
    export const dial = (req) => new Promise((resolve) => {
      const socket = connect(Number(req.query), "127.0.0.1", () => resolve(socket.end() && "connected"));
      socket.on("error", (error) => resolve(error.code));
    });
    export const isMember = (value) => value === "member";`,
  config: site({
    handlers: ["dial"],
    global: `
      http_body_max 1g
      proxy_ca ${join(directory, "ca.pem")}
      server secure {
        bind 127.0.0.1 0
      }
      domain * {
        attach secure
        proxy / ${at("first")}
      }
      ${MEMBERS}`,
    routes: `
      return ^/whole/admin 403
      proxy /whole/ ${at("first")}
      proxy /cut/ ${at("first", "/v1/")}
      proxy /members/ ${at("first")} members
      proxy /pool/ ${at("first")}
      proxy /both/ ${at("first")} ${at("second")}
      proxy /limping/ ${at("closed")} ${at("first")} ${at("second")}
      proxy /down/ ${at("closed")}
      proxy /unix/ unix:${socketPath}:/
      proxy /tls/ https://localhost:${ports.secure}
      proxy /misnamed/ https://127.0.0.1:${ports.secure}
      proxy /stranger/ https://localhost:${ports.stranger}`,
  }),
});
const [worker] = server.children("worker");
const seen = async (path, options) => (await server.request(path, options)).json();

test("a URL without a path passes the path whole, and one with a path replaces the prefix", async () => {
  assert.equal((await seen("/whole/a/b?c=%2F&d")).url, "/whole/a/b?c=%2F&d");
  assert.equal((await seen("/cut/a/b?c")).url, "/v1/a/b?c");
  assert.equal((await seen("/cut/")).url, "/v1/");
  assert.equal((await seen("/unix/a")).url, "/a");
});

test("a path with dot segments arrives in the form that the rules saw", async () => {
  assert.equal((await server.request("/whole/x/..//%61dmin")).status, 403);
  for (const [sent, received] of [
    ["/whole//a/./b/../%63", "/whole/a/c"],
    ["/whole/%2561dmin", "/whole/%2561dmin"],
    ["/whole/a%3Fb%23c%20%C3%A9@:", "/whole/a%3Fb%23c%20%C3%A9@:"],
    ["/whole/x/..;/..%5Cadmin", "/whole/x/..%3B/..%5Cadmin"],
  ]) {
    assert.equal((await seen(sent)).url, received);
  }
});

test("an authentication guards the upstream", async () => {
  assert.equal((await server.request("/members/refused")).status, 403);
  assert.equal((await seen("/members/a", { headers: { "x-role": "member" } })).url, "/members/a");
  assert.deepEqual(arrivalsAt("/members/refused"), []);
});

test("forwarding headers are the server's own, and hop-by-hop headers stop here", async () => {
  const names =
    "x-forwarded-for x-forwarded-host x-forwarded-prefix x-forwarded-port x_forwarded_for x-real-ip forwarded proxy keep-alive te upgrade proxy-authorization x-hop";
  const dropped = Object.fromEntries(names.split(" ").map((name) => [name, "forged"]));
  const own = { host: "shop.test:8080", "x-kept": "yes", "x-forwarded-proto": "https" };
  const { headers } = await seen("/cut/", { headers: { ...dropped, ...own, connection: "X-Hop, x-forwarded-for" } });
  assert.deepEqual(headers, {
    host: "shop.test:8080",
    "x-kept": "yes",
    "x-forwarded-for": "127.0.0.1",
    "x-real-ip": "127.0.0.1",
    "x-forwarded-host": "shop.test:8080",
    "x-forwarded-proto": "http",
    "x-forwarded-prefix": "/cut",
    connection: "keep-alive",
  });
  assert.equal((await seen("/", { server: "secure" })).headers["x-forwarded-proto"], "https");
});

test("the host of an absolute target, which routing went by, overrules the header", async () => {
  const { headers } = await seen("http://routed.test/whole/", { headers: { host: "other.test" } });
  assert.equal(headers.host, "routed.test");
});

test("an answer keeps its status and cookies, loses hop-by-hop headers, and redirects through the prefix", async () => {
  const answer = server.request("/cut/manual/headers");
  const { res } = await arrivalAt("/v1/manual/headers");
  res.writeEarlyHints({ link: "</a.css>; rel=preload" });
  const hops = { connection: "x-hop", "x-hop": "1", "proxy-authenticate": "Basic" };
  res.writeHead(302, { ...hops, "set-cookie": ["a=1", "b=2"], location: at("first", "/v1/login") }).end("moved");
  const { status, headers, text } = await answer;
  assert.deepEqual([status, text, headers["set-cookie"]], [302, "moved", ["a=1", "b=2"]]);
  assert.deepEqual([headers["x-hop"], headers["proxy-authenticate"]], [undefined, undefined]);
  assert.equal(headers.location, server.url("/cut/login"));
});

test("bodies arrive with a length, in chunks, or empty, whatever the method", async () => {
  const chunked = { "transfer-encoding": "chunked" };
  assert.equal((await seen("/whole/", { method: "PUT", body: "sized" })).body, "sized");
  assert.equal((await seen("/whole/", { method: "DELETE", body: "chunks", headers: chunked })).body, "chunks");
  const hidden = { "content-length": 4, connection: "content-length" };
  assert.equal((await seen("/whole/", { body: "kept", headers: hidden })).body, "kept");
  assert.equal((await seen("/whole/", { method: "POST" })).headers["content-length"], "0");
});

test("one connection serves requests in a row, HEAD and POST among them", async () => {
  for (const method of ["GET", "HEAD", "POST", "GET"]) {
    await server.request("/pool/row", { method, body: method === "POST" ? "x" : undefined });
  }
  const reuse = arrivalsAt("/pool/row").map(({ isReused }) => isReused);
  assert.deepEqual(reuse, [false, true, true, true]);
});

test("when a reused connection is closed under it, a GET is retried once and a POST never", async () => {
  await server.request("/pool/warm");
  assert.equal((await server.request("/pool/stale-get")).status, 200);
  const reuse = arrivalsAt("/pool/stale-get").map(({ isReused }) => isReused);
  assert.deepEqual(reuse, [true, false]);

  for (const body of ["order", ""]) {
    await server.request("/pool/warm");
    assert.equal((await server.request(`/pool/stale-post-${body}`, { method: "POST", body })).status, 502);
    assert.equal(arrivalsAt(`/pool/stale-post-${body}`).length, 1);
  }

  await server.request("/pool/warm");
  const answer = server.request("/pool/stale-manual");
  (await until(() => arrivalsAt("/pool/stale-manual")[1], "the retry")).req.socket.destroy();
  assert.equal((await answer).status, 502);
  assert.equal(arrivalsAt("/pool/stale-manual").length, 2);
});

test("a connection is given up if more follows an answer, at once or later, or if it is about to time out", async () => {
  const answer = (body, more = "") => `HTTP/1.1 200 OK\r\n${more}content-length: ${body.length}\r\n\r\n${body}`;
  for (const [name, first, later] of [
    ["at-once", answer("mine") + answer("stray")],
    ["bodiless", answer("") + answer("stray")],
    ["later", answer("mine"), answer("stray")],
    ["short-lived", answer("mine", "keep-alive: timeout=1\r\n")],
  ]) {
    const pending = server.request(`/pool/manual/${name}`);
    const { socket } = (await arrivalAt(`/pool/manual/${name}`)).req;
    socket.write(first);
    assert.equal((await pending).text, name === "bodiless" ? "" : "mine");
    if (later) socket.write(later);
    assert.equal((await seen(`/pool/after-${name}`)).url, `/pool/after-${name}`);
    assert.notEqual(arrivalsAt(`/pool/after-${name}`)[0].req.socket, socket);
  }
});

test("upstreams take turns, and one that refuses connections is skipped without losing a body", async () => {
  for (const prefix of ["/both/", "/limping/"]) {
    const order = [];
    for (const body of ["1", "2", "3", "4"]) {
      const answer = await seen(prefix, { method: "POST", body });
      assert.equal(answer.body, body);
      order.push(answer.port);
    }
    assert.deepEqual(order, [ports.first, ports.second, ports.first, ports.second]);
  }
});

test("an upstream that is down, untrusted or not speaking HTTP gives 502, and the log says why", async () => {
  for (const [path, cause] of [
    ["/down/", /^upstream http:.* failed: connect ECONNREFUSED/],
    ["/stranger/", /^upstream https:.* failed: self.signed certificate/],
    ["/misnamed/", /^upstream https:.* failed: .*does not match certificate/],
  ]) {
    assert.equal((await server.request(path)).status, 502);
    await server.waitForLog(cause);
  }
  for (const [name, bytes, cause] of [
    ["noise", "SSH-2.0\r\n", /failed: Parse Error/],
    ["switch", "HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n", /not asked for/],
    ["coding", "HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n", /transfer coding/],
  ]) {
    const answer = server.request(`/whole/manual/${name}`);
    (await arrivalAt(`/whole/manual/${name}`)).req.socket.write(bytes);
    assert.equal((await answer).status, 502);
    await server.waitForLog(cause);
  }
});

test("an https upstream is verified against proxy_ca and addressed by its own name", async () => {
  const { servername, headers } = await seen("/tls/", { headers: { host: "shop.test" } });
  assert.deepEqual(
    [servername, headers.host, headers["x-forwarded-host"]],
    ["localhost", `localhost:${ports.secure}`, "shop.test"],
  );
});

test("a body that the upstream breaks off is broken for the client too", async (t) => {
  for (const [name, headers] of Object.entries({ sized: { "content-length": 100 }, chunked: {} })) {
    const { outgoing, response } = openRequest(t, server.url(`/whole/manual/${name}`));
    outgoing.end();
    const { res } = await arrivalAt(`/whole/manual/${name}`);
    res.writeHead(200, headers).write("part");
    const body = text(await response);
    res.socket.end();
    await assert.rejects(body, { code: "ECONNRESET" });
  }
});

test("both directions stream at once, and an upload that is broken off is broken for the upstream", async (t) => {
  const { outgoing, response } = openRequest(t, server.url("/whole/manual/duplex"), { method: "POST" });
  outgoing.write("ping");
  const { req, res } = await arrivalAt("/whole/manual/duplex");
  req.pipe(res);
  assert.equal(String(await once(await response, "data")), "ping");
  outgoing.destroy();
  await assert.rejects(once(req, "end"), { code: "ECONNRESET" });
});

test("a client that leaves before the answer releases the upstream", async (t) => {
  const { outgoing } = openRequest(t, server.url("/whole/manual/left"));
  outgoing.end();
  const { req } = await arrivalAt("/whole/manual/left");
  outgoing.destroy();
  await until(() => req.socket.destroyed, "the upstream's connection to close");
});

test("a slow reader of 256 MiB holds the upstream back in bounded memory, and leaving releases it", async (t) => {
  const before = memoryOf(worker);
  const { outgoing, response } = openRequest(t, server.url("/whole/manual/download"));
  outgoing.end();
  const { req, res } = await arrivalAt("/whole/manual/download");
  const progress = pour(res, 256 * MiB);
  const incoming = await response;
  for (let sips = 0; sips < 10; sips++) await until(() => incoming.read(10 * 1024), "more of the body");
  assert.ok((await whenStalled(() => progress.sent)) < 64 * MiB);
  assert.ok(memoryOf(worker) - before < 32 * MiB);
  outgoing.destroy();
  await until(() => req.socket.destroyed, "the upstream's connection to close");
});

test("a slow upstream holds an upload back, and then gets all of it", async (t) => {
  const { outgoing, response } = openRequest(t, server.url("/whole/manual/upload"), { method: "POST" });
  const progress = pour(outgoing, 96 * MiB);
  const { req, res } = await arrivalAt("/whole/manual/upload");
  assert.ok((await whenStalled(() => progress.sent)) < 64 * MiB);
  assert.equal(await lengthOf(req), 96 * MiB);
  pour(res, 32 * MiB);
  assert.equal(await lengthOf(await response), 32 * MiB);
});

test("over HTTP/2, cookies are joined, a body needs no length, and repeated headers come back", async (t) => {
  const session = await connectHttp2(t, server.url("", "secure"));
  const options = { method: "POST", headers: { cookie: ["a=1", "b=2"] }, body: "no length" };
  const { body, headers } = (await requestHttp2(session, "/h2", options)).json();
  assert.deepEqual(
    [body, headers.cookie, headers.host],
    ["no length", "a=1; b=2", `127.0.0.1:${server.port("secure")}`],
  );

  const answer = requestHttp2(session, "/manual/h2-headers");
  const { res } = await arrivalAt("/manual/h2-headers");
  res.writeHead(200, { "set-cookie": ["a=1", "b=2"], etag: ['"1"', '"2"'] }).end();
  assert.deepEqual((await answer).headers["set-cookie"], ["a=1", "b=2"]);
});

test("over HTTP/2, a slow stream holds the upstream back, and either end's breaking off reaches the other", async (t) => {
  const session = await connectHttp2(t, server.url("", "secure"));
  const slow = session.request({ ":path": "/manual/h2-slow" }).on("error", () => {});
  const { req, res } = await arrivalAt("/manual/h2-slow");
  const progress = pour(res, 256 * MiB);
  assert.ok((await whenStalled(() => progress.sent)) < 64 * MiB);
  slow.destroy();
  await until(() => req.socket.destroyed, "the upstream's connection to close");

  const broken = assert.rejects(requestHttp2(session, "/manual/h2-cut"), /NGHTTP2_INTERNAL_ERROR|reset/);
  const cut = (await arrivalAt("/manual/h2-cut")).res;
  cut.write("part", () => cut.socket.end());
  await broken;
});

test("a WebSocket passes through with its subprotocol, compression and close code", async (t) => {
  const { socket, ask, closed } = await openWebSocket(t, server.url("/cut/chat"), ["chat"]);
  assert.deepEqual([socket.protocol, socket.extensions], ["chat", "permessage-deflate"]);
  const long = crypto.getRandomValues(Buffer.alloc(60_000)).toString("hex").repeat(10);
  assert.equal(await ask(long), long);
  const { req, peer } = await arrivalAt("/v1/chat");
  assert.equal(req.headers["x-forwarded-for"], "127.0.0.1");
  peer.close(4000);
  assert.equal(await closed, 4000);
});

test("a WebSocket's end reaches the other side, and so does a refusal", async (t) => {
  (await openWebSocket(t, server.url("/whole/client-drops"))).socket.terminate();
  assert.equal((await (await arrivalAt("/whole/client-drops")).closed)[0], 1006);

  const { closed } = await openWebSocket(t, server.url("/whole/upstream-drops"));
  (await arrivalAt("/whole/upstream-drops")).req.socket.resetAndDestroy();
  assert.equal(await closed, 1006);

  const refused = openWebSocket(t, server.url("/whole/manual/refused"));
  (await arrivalAt("/whole/manual/refused")).req.socket.end("HTTP/1.1 401 No\r\ncontent-length: 0\r\n\r\n");
  await assert.rejects(refused, /401/);
});

test("an upgrade to any other protocol is forwarded as a plain request", async () => {
  const { headers } = await seen("/whole/", { headers: { connection: "upgrade", upgrade: "h2c" } });
  assert.deepEqual([headers.upgrade, headers.connection], [undefined, "keep-alive"]);
});

test("the worker can reach an upstream's port, and no other", async () => {
  assert.equal((await server.request(`/dial?${ports.first}`)).text, "connected");
  assert.equal((await server.request(`/dial?${ports.unlisted}`)).text, "EACCES");
});

test("nothing so far has made the sandbox deny a call, or the worker end", () => {
  assert.doesNotMatch(server.logs.map(({ msg }) => msg).join("\n"), /sandbox denied|uncaught/);
  assert.deepEqual(server.children("worker"), [worker]);
});

test("with short time-outs and a trusted proxy in front", async (t) => {
  const hasty = await startServer(t, {
    config: site({
      load: "",
      global: "proxy_timeout 500ms\nproxy_connect_timeout 300ms\ntrusted_proxies 127.0.0.1",
      routes: `proxy / ${at("first")}\nproxy /mute/ https://127.0.0.1:${ports.mute}`,
    }),
  });
  const silence = async () => assert.equal((await hasty.request("/manual/silent")).status, 504);

  await t.test("the upstream learns the client and the scheme that the trusted proxy names", async () => {
    const named = { "x-forwarded-for": "198.51.100.1, 192.0.2.7", "x-forwarded-proto": "https" };
    const { headers } = (await hasty.request("/", { headers: named })).json();
    assert.deepEqual([headers["x-forwarded-for"], headers["x-forwarded-proto"]], ["192.0.2.7", "https"]);
  });

  await t.test("an upload that outgrows http_body_max gets 413, and never looks whole to the upstream", async (t) => {
    const { outgoing, response } = openRequest(t, hasty.url("/manual/oversized"), { method: "POST" });
    outgoing.write("start");
    const broken = assert.rejects(lengthOf((await arrivalAt("/manual/oversized")).req), { code: "ECONNRESET" });
    outgoing.end(Buffer.alloc(MiB));
    assert.equal((await response).statusCode, 413);
    await broken;
  });

  await t.test("an upstream that does not connect, or does not answer, gives 504", async () => {
    assert.equal((await hasty.request("/mute/")).status, 504);
    await hasty.waitForLog(/no connection within 300 ms/);
    await silence();
    await hasty.waitForLog(/silent for 500 ms/);
  });

  await t.test("one that falls silent in its body breaks the response off", async () => {
    const answer = hasty.request("/manual/stops");
    (await arrivalAt("/manual/stops")).res.write("part");
    await assert.rejects(answer, { code: "ECONNRESET" });
  });

  await t.test("waiting for the client does not count, and neither does a quiet WebSocket", async (t) => {
    const { ask } = await openWebSocket(t, hasty.url("/quiet"));
    const upload = openRequest(t, hasty.url("/slow-upload"), { method: "POST" });
    upload.outgoing.write("slow ");
    const download = openRequest(t, hasty.url("/manual/slow-download"));
    download.outgoing.end();
    pour((await arrivalAt("/manual/slow-download")).res, 32 * MiB);
    await silence();
    await silence();
    upload.outgoing.end("client");
    assert.equal(JSON.parse(await text(await upload.response)).body, "slow client");
    assert.equal(await lengthOf(await download.response), 32 * MiB);
    assert.equal(await ask("still here"), "still here");
  });
});

test("a proxied WebSocket survives a reload until the drain deadline, then closes with 1001 between frames", async (t) => {
  const config = (routes) => site({ load: "", global: "worker_drain_timeout 3s", routes });
  const reloading = await startServer(t, { config: config(`proxy / ${at("first")}`) });
  const { ask, closed } = await openWebSocket(t, reloading.url("/reload"));

  const stalled = await RawClient.connect(reloading.port());
  stalled.send("GET /manual/half HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n");
  const switching = "HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
  (await arrivalAt("/manual/half")).req.socket.write(`${switching}\x81\x05whole\x81\x08half`, "latin1");
  await stalled.waitFor(/whole/);

  reloading.write({ "redoubt.conf": config(`proxy / ${at("first")}\nproxy /new/ ${at("second")}`) });
  await reloading.reload();
  assert.equal(await ask("after"), "after");
  assert.equal((await reloading.request("/new/")).json().port, ports.second);

  assert.equal(await closed, 1001);
  assert.equal((await (await arrivalAt("/reload")).closed)[0], 1001);
  assert.equal((await stalled.closed()).split("\r\n\r\n")[1], "\x81\x05whole\x88\x02\x03\xe9");
});

test("a proxied WebSocket does not outlast its client's revocation, or the server", async (t) => {
  const [revoked, kept] = [await makeCertificate({ issuer: authority }), await makeCertificate({ issuer: authority })];
  const guarded = await startServer(t, {
    files: { "ca.pem": authority.cert, "crl.pem": await makeCrl(authority, []) },
    config: site({
      load: "",
      tls: true,
      global: "worker_drain_timeout 300ms",
      routes: `client_verify ca.pem crl.pem\nproxy / ${at("first")}`,
    }),
  });
  const connect = ({ cert, key }) =>
    openWebSocket(t, guarded.url("/guarded"), { cert, key, rejectUnauthorized: false });
  const first = await connect(revoked);
  guarded.write({ "crl.pem": await makeCrl(authority, [revoked]) });
  await guarded.reloadCertificates();
  assert.equal(await first.closed, 1001);

  const second = await connect(kept);
  await guarded.stop();
  assert.equal(await second.closed, 1001);
});

test("in a chroot, a host name, a CA file outside it and a socket inside it all work", needsRoot, async (t) => {
  const jailed = await startServer(t, {
    directory,
    config: site({
      load: "",
      global: "privsep worker {\n root jail\n}\nproxy_ca ca.pem",
      routes: `proxy /tls/ https://localhost:${ports.secure}\nproxy /unix/ unix:${socketPath}`,
    }),
  });
  assert.equal((await jailed.request("/tls/")).json().port, ports.secure);
  assert.equal((await jailed.request("/unix/a")).json().url, "/unix/a");

  jailed.write({
    "redoubt.conf": site({
      load: "",
      global: "privsep worker {\n root jail\n}",
      routes: `proxy / unix:${directory}/outside.sock`,
    }),
  });
  await assert.rejects(jailed.reload(), /outside\.sock" lies outside the workers' root/);
});

test("a bad URL or CA file is an error at load, with its line", async (t) => {
  const cwd = makeDirectory({ "bad.conf": site({ load: "", routes: "proxy / localhost:3000" }) });
  const { status, stderr } = await runCommand(["check", "-c", "bad.conf"], { cwd });
  assert.equal(status, 1);
  assert.match(stderr, /bad\.conf:\d+: proxy: "localhost:3000" is not an upstream/);

  const refusing = launchServer(t, { config: site({ load: "", global: "proxy_ca ca.pem" }), files: { "ca.pem": "?" } });
  assert.equal((await refusing.exited()).status, 1);
  assert.match(refusing.transcript, /redoubt\.conf:\d+: .*ca\.pem" holds no PEM block/);
});

test("the example forwards to its upstream", async (t) => {
  const program = spawn(process.execPath, [join(repository, "examples/proxy/upstream.ts"), "0"]);
  t.after(() => program.kill());
  const port = Number(/\d+/.exec(await once(program.stdout, "data")));
  const edit = (config) => config.replaceAll(":3001", `:${port}`).replaceAll(":3002", `:${ports.closed}`);
  const example = await startExample(t, "proxy", { edit });
  assert.equal((await example.request("/health")).text, "ok");
  assert.deepEqual((await example.request("/api/users")).json(), { port, url: "/v1/users", client: "127.0.0.1" });
  assert.equal((await example.request("/anything")).json().url, "/anything");
});
