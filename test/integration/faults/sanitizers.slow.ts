import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { hash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync, truncateSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { Duplex } from "node:stream";
import { afterEach, before, test } from "node:test";
import tls from "node:tls";
import { promisify } from "node:util";
import fc from "fast-check";
import { inApp, obedientApp, siteWithApps } from "../../support/apps.ts";
import { makeCertificate } from "../../support/certificates.ts";
import { connectTls, RawClient } from "../../support/client.ts";
import { edits, fuzz, mutate } from "../../support/fuzz.ts";
import { connectHttp2, requestHttp2 } from "../../support/http2.ts";
import { END_HEADERS, END_STREAM, FRAME, frame, head, uint32 } from "../../support/http2-frames.ts";
import { isRoot } from "../../support/prerequisites.ts";
import { descriptorsOf } from "../../support/processes.ts";
import { buildSanitized } from "../../support/sanitized.ts";
import { makeDirectory, startServer, suiteScope, writeFiles } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

const FINDING = /ERROR: \w+Sanitizer|runtime error:|Assertion .* failed|was killed by|exited with status/;
const LARGE = randomBytes(12 * 1024 * 1024);
const CLIENTS = 20;
const app = `
  export const digest = (req) => req.sha256();
  export const text = (req) => "é".repeat(Number(req.query));
  export const client = (req) => req.clientCertificate.subject;`;
const routes = `
  accesslog access.log
  filemap /public/ public
  ${["digest", "text", "client"].map((name) => `route /${name} {\n handler ${name}\n }`).join("\n")}`;
const configure = (keys) => `
  workers 1
  http_body_max 16M
  tls_handshake_timeout 3
  load app.ts
  server secure {
    bind 127.0.0.1 0
  }
  server plain {
    bind 127.0.0.1 0
    tls no
  }
  ${["rsa", "p256", "staff"]
    .map(
      (name) => `domain ${name}.test {
        attach secure
        certfile ${keys}/${name}.pem
        certkey ${keys}/${name}.key
        ${name === "staff" ? `client_verify ${keys}/ca.pem` : ""}
        ${routes}
      }`,
    )
    .join("\n")}
  domain * {
    attach plain
    ${routes}
  }`;

const scope = suiteScope();
const keys = makeDirectory();
let installation;
let server;
let ca;

async function writeKeys() {
  for (const [name, type] of Object.entries({ rsa: "rsa", p256: "p256", staff: "p384" })) {
    const { cert, key } = await makeCertificate({ name: `${name}.test`, type });
    writeFiles(keys, { [`${name}.pem`]: cert, [`${name}.key`]: key });
  }
}

const ask = (path, { host = "p256.test", ...options } = {}) => server.request(path, { headers: { host }, ...options });
const many = (make) => Promise.all(Array.from({ length: CLIENTS }, (_, index) => make(index)));
const socketCount = () => descriptorsOf(server.children("worker")[0]).filter((each) => /^socket:/.test(each)).length;

/** Runs `action`, and waits for the worker to free the connections that it made. */
async function untilFreed(action) {
  const before = socketCount();
  await action(before);
  await until(
    () => server.logs.some(({ msg }) => FINDING.test(msg)) || socketCount() <= before,
    "the worker to close the connections",
  );
}

async function clientHello(options) {
  const sent = Promise.withResolvers();
  const socket = new Duplex({ read() {}, write: (bytes) => sent.resolve(bytes) });
  const client = tls.connect({ socket, servername: "p256.test", ALPNProtocols: ["h2", "http/1.1"], ...options });
  return sent.promise.finally(() => client.destroy());
}

/** Resolves with clients whose handshakes wait for a keymgr that has been stopped. */
async function stopInMidSignature() {
  const hellos = [await clientHello(), await clientHello({ servername: "rsa.test", maxVersion: "TLSv1.2" })];
  process.kill(server.children("keymgr")[0], "SIGSTOP");
  const clients = await many(async (index) => {
    const client = await RawClient.connect(server.port());
    client.socket.write(hellos[index % hellos.length]);
    return client;
  });
  // Each turn of the pump takes a handshake at least one step on.
  for (let turns = 0; turns < 4; turns++) await ask("/text?1", { server: "plain" });
  return clients;
}

before(async () => {
  installation = await buildSanitized();
  ca = await makeCertificate({ name: "ca", ca: true });
  writeFiles(keys, { "ca.pem": ca.cert });
  await writeKeys();
  const files = { "public/large": LARGE };
  server = await startServer(scope, {
    command: join(installation, "bin/redoubt"),
    config: configure(keys),
    app,
    files,
  });
});

afterEach(async () => {
  const isServing = server.exit || (await ask("/text?1").then(({ text }) => text === "é", String));
  const log = [...server.logs.map(({ msg }) => msg), server.stderr].join("\n");
  assert.ok(!FINDING.test(log.replace(/^keymgr was killed by SIGKILL/m, "")), log);
  assert.ok(isServing === true || server.exit, log);
});

test("every process runs the instrumented code, inside its sandbox", () => {
  assert.match(readFileSync(join(installation, "dist/native/addon.node"), "latin1"), /__asan_report.*__ubsan_handle/s);
  assert.equal(server.children().length, 2);
  // Only root may look into keymgr.
  for (const pid of [server.pid, ...server.children(isRoot ? "" : "worker")]) {
    const maps = readFileSync(`/proc/${pid}/maps`, "utf8");
    assert.ok(maps.includes("libasan") && maps.includes(`${installation}/dist/native/addon.node`));
  }
  for (const pid of server.children()) assert.match(readFileSync(`/proc/${pid}/status`, "utf8"), /^Seccomp:\s+2$/m);
});

test("handshakes of each kind, resumed sessions and client certificates", async () => {
  const { cert, key } = await makeCertificate({ name: "alice", issuer: ca });
  for (const maxVersion of ["TLSv1.2", "TLSv1.3"]) {
    for (const host of ["rsa.test", "p256.test"]) {
      const first = tls.connect({
        port: server.port(),
        host: "127.0.0.1",
        servername: host,
        maxVersion,
        rejectUnauthorized: false,
      });
      const [session] = await once(first.resume(), "session");
      const second = await connectTls(server.port(), { servername: host, maxVersion, session });
      assert.ok(second.isSessionReused());
      for (const socket of [first, second]) socket.destroy();
    }
    assert.equal((await ask("/client", { host: "staff.test", maxVersion, cert, key })).text, "CN=alice");
    await assert.rejects(ask("/client", { host: "staff.test", maxVersion }));
    await assert.rejects(ask("/", { host: "unknown.test", maxVersion }));
  }
});

test("connections that are reset, closed or timed out in mid-signature", async () => {
  const [keymgr] = server.children("keymgr");
  await untilFreed(async () => {
    for (const [index, { socket }] of (await stopInMidSignature()).entries()) {
      if (index % 3 === 0) socket.resetAndDestroy();
      if (index % 3 === 1) socket.end("more bytes");
    }
  });
  await server.waitForLog(/a handshake timed out waiting for keymgr/);
  // The answers now find other connections under the same ids.
  const successors = await stopInMidSignature();
  process.kill(keymgr, "SIGCONT");
  for (const client of successors) {
    await client.waitFor(/^.{300}/s);
    client.socket.destroy();
  }
});

test("keymgr's death and a change of certificates in mid-signature", async () => {
  const clients = await stopInMidSignature();
  await writeKeys();
  const since = server.logs.length;
  process.kill(server.children("keymgr")[0], "SIGKILL");
  await server.waitForLog(/^certificates reloaded$/, since);
  for (const client of clients) await client.closed();
});

test("damaged hellos", async () => {
  const hello = await clientHello();
  const sameLength = edits().map((changes) => changes.map((each) => ({ ...each, removed: each.inserted.length })));
  await fuzz(
    200,
    fc.asyncProperty(sameLength, async (changes) => {
      // The server name and the protocols come before the key shares, which are most of the bytes.
      const damaged = Buffer.concat([mutate(hello.subarray(0, 256), changes), hello.subarray(256)]);
      const socket = net.connect(server.port(), "127.0.0.1").on("error", () => {});
      await new Promise((resolve) => socket.end(damaged).resume().on("close", resolve));
    }),
  );
});

for (const name of ["plain", "secure"]) {
  async function download(path) {
    const socket = net.connect(server.port(name), "127.0.0.1").on("error", () => {});
    const client = name === "plain" ? socket : await connectTls(server.port(name), { socket, servername: "p256.test" });
    client.on("error", () => {}).write(`GET ${path} HTTP/1.1\r\nhost: p256.test\r\n\r\n`.repeat(2));
    await once(client, "readable");
    return { socket, client };
  }

  test(`${name}: uploads, files and text of lengths round the size of a buffer`, async () => {
    const digest = hash("sha256", LARGE);
    assert.equal((await ask("/digest", { server: name, method: "POST", body: LARGE })).text, digest);
    assert.equal(hash("sha256", (await ask("/public/large", { server: name })).bytes), digest);
    for (const length of [0, 1, 7, 8, 8191, 8192, 8193, 32_768, 32_769, 600_000]) {
      assert.equal((await ask(`/text?${length}`, { server: name })).text, "é".repeat(length));
    }
  });

  test(`${name}: resets in mid-response, and a file that shrinks`, async () => {
    await untilFreed(() =>
      many(async (index) => (await download(index % 2 ? "/public/large" : "/text?3000000")).socket.resetAndDestroy()),
    );
    server.write({ "public/shrinking": LARGE });
    const { client } = await download("/public/shrinking");
    truncateSync(server.path("public/shrinking"));
    await new Promise((resolve) => client.resume().on("close", resolve));
    assert.ok(client.bytesRead < LARGE.length);
  });
}

test("HTTP/2 streams, with the session destroyed under them", async (t) => {
  const session = await connectHttp2(t, server.url(), { servername: "p256.test" });
  const headers = { ":authority": "p256.test" };
  assert.equal(
    hash("sha256", (await requestHttp2(session, "/public/large", { headers })).bytes),
    hash("sha256", LARGE),
  );
  await many(() =>
    once(
      session.request({ ...headers, ":path": "/public/large" }).on("error", () => {}),
      "response",
    ),
  );
  session.destroy();
});

test("damaged HTTP/2 frames", async () => {
  const at = { ":authority": "p256.test" };
  const conversation = Buffer.concat([
    frame(FRAME.settings, 0, 0, Buffer.from([0, 4, 0, 0, 0x40, 0])),
    head(1, "/text?100000", at),
    head(3, "/digest", { ...at, ":method": "POST", expect: "100-continue" }, END_HEADERS),
    frame(FRAME.data, 0, 3, Buffer.from("some")),
    frame(FRAME.ping, 0, 0, Buffer.alloc(8)),
    head(5, "/public/large", at),
    frame(FRAME.windowUpdate, 0, 1, uint32(50_000)),
    frame(FRAME.reset, 0, 1, uint32(8)),
    frame(FRAME.data, END_STREAM, 3, Buffer.from("more")),
    frame(FRAME.goaway, 0, 0, Buffer.alloc(8)),
  ]);
  const preface = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
  await fuzz(
    300,
    fc.asyncProperty(edits([frame(FRAME.reset, 0, 3, uint32(0)), head(7, "/text?9", at)]), async (changes) => {
      const socket = await connectTls(server.port("secure"), { servername: "p256.test", ALPNProtocols: ["h2"] });
      socket.on("error", () => {}).end(Buffer.concat([preface, mutate(conversation, changes)]));
      await new Promise((resolve) => socket.resume().on("close", resolve));
    }),
  );
  assert.doesNotMatch(server.transcript, /session failed|connection failed/);
});

test("upstreams that break off or talk nonsense, an app's ports, and egress", async (t) => {
  const SOUND = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n";
  let answer = SOUND;
  const upstream = net.createServer((socket) => socket.on("error", () => {}).once("data", () => socket.end(answer)));
  t.after(() => upstream.close());
  await once(upstream.listen(0, "127.0.0.1"), "listening");
  const { port } = upstream.address();
  const proxy = await startServer(t, {
    command: join(installation, "bin/redoubt"),
    config: siteWithApps(
      { shop: `outbound localhost ${port}` },
      { global: "outbound_strict yes", routes: `proxy /up/ http://127.0.0.1:${port}` },
    ),
    files: { "shop/server.js": obedientApp() },
  });

  const tryAll = async (url, name) => {
    const outcome = (action) => Promise.try(action).catch(() => "denied");
    return [
      await fetch(url).then((response) => response.text()),
      await fetch("http://localhost:3000").then(({ status }) => status),
      await outcome(() => require("node:dns/promises").lookup(name)),
      await outcome(() => require("node:fs").writeFileSync(`${name}/`.repeat(18).slice(0, -1), "")),
      await outcome(() => require("node:fs").mkdirSync(name)),
    ];
  };
  const outcomes = await inApp(proxy, "shop", tryAll, `http://localhost:${port}`, "x".repeat(220));
  assert.deepEqual(outcomes, ["hello", 200, "denied", "denied", "denied"]);

  await fuzz(
    60,
    fc.asyncProperty(edits(["\r\n", "ffffffff", "content-length: 9\r\n"]), async (changes) => {
      answer = mutate(Buffer.from(SOUND), changes);
      await proxy.request("/up/").catch(() => {});
    }),
  );
  answer = SOUND;
  await until(async () => (await proxy.request("/up/")).text === "hello", "a sound answer");
  assert.doesNotMatch([...proxy.logs.map(({ msg }) => msg), proxy.stderr].join("\n"), FINDING);
});

test("IPC with descriptors, and shared memory", async () => {
  const files = ["channel-fuzz", "ipc"].map((name) => join(installation, `test/unit/${name}.test.ts`));
  const env = { ...process.env, NODE_TEST_CONTEXT: undefined };
  for (const file of files) {
    const { stdout } = await promisify(execFile)(join(installation, "bin/runtime"), ["--test-reporter=tap", file], {
      env,
    });
    assert.match(stdout, /^# pass [1-9]/m);
  }
});

test("a reload, and a stop with handshakes in mid-signature", async () => {
  await server.reload();
  await until(() => server.children("worker").length === 1, "the old worker to end");
  const [keymgr] = server.children("keymgr");
  await stopInMidSignature();
  await server.signal("SIGTERM", /^stopping/);
  await until(() => server.children("worker").length === 0, "the worker to end");
  process.kill(keymgr, "SIGCONT");
  assert.deepEqual(await server.exited(), { status: 0, signal: null });
});
