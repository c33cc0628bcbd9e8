import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { lchownSync, readFileSync, renameSync, rmSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { makeCertificate, secretBytesOf } from "../support/certificates.ts";
import { applyLoad, connectTls, keepAliveAgent } from "../support/client.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { attempt, probeApp, probeHandlers } from "../support/probes.ts";
import { isAlive, memoryHolds } from "../support/processes.ts";
import { launchServer, makeDirectory, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const filesOf = ({ cert, key }) => ({ "cert/server.pem": cert, "cert/key.pem": key });

function serve(t, pair, global = "") {
  const routes = "certfile cert/server.pem\ncertkey cert/key.pem";
  return startServer(t, {
    app: probeApp,
    config: site({ tls: true, handlers: probeHandlers, routes, global }),
    files: filesOf(pair),
  });
}

async function servedCertificate(server) {
  const socket = await connectTls(server.port());
  const certificate = socket.getPeerX509Certificate();
  socket.destroy();
  return certificate;
}

test("a key's secret bytes are in keymgr's memory and in no other process's", needsRoot, async (t) => {
  const pairs = [await makeCertificate({ type: "rsa" }), await makeCertificate()];
  const server = await serve(t, pairs[0]);
  for (const pair of pairs) {
    // Key and certificate in one file, as many tools write them.
    server.write({ "cert/server.pem": pair.key + pair.cert, "cert/key.pem": pair.key });
    await server.reloadCertificates();
    for (const maxVersion of ["TLSv1.2", "TLSv1.3"])
      assert.equal(
        (await server.request("/hello", { maxVersion, ca: pair.cert, headers: { host: "localhost" } })).status,
        200,
      );
    const holds = (pid) => memoryHolds(pid, secretBytesOf(pair.key));
    assert.deepEqual([server.pid, ...server.children()].filter(holds), server.children("keymgr"));
  }
});

test("a self-signed certificate is made once, kept private, and used again", async (t) => {
  const options = { directory: makeDirectory(), app: probeApp, config: site({ tls: true, handlers: probeHandlers }) };
  const first = await startServer(t, options);
  const stored = first.path(".keymgr/self-signed/localhost");
  const ca = readFileSync(join(stored, "fullchain.pem"), "utf8");
  assert.equal((await first.request("/hello", { ca })).text, "hello");
  assert.equal(statSync(join(stored, "key.pem")).mode & 0o777, 0o600);
  assert.deepEqual(await attempt(first, `fs.readFileSync("${stored}/key.pem")`), { error: "EACCES" });
  await first.stop();
  assert.equal(
    (await servedCertificate(await startServer(t, options))).fingerprint256,
    new X509Certificate(ca).fingerprint256,
  );
});

test("keymgr signs nothing but a handshake, and ends a worker that asks for anything else", async (t) => {
  const server = await serve(t, await makeCertificate());
  const tamperOnce = (change) =>
    attempt(
      server,
      `{ const real = JSON.stringify;
      JSON.stringify = (frame) => frame?.type !== "signHandshake" ? real(frame) : (JSON.stringify = real, ${change}, real(frame)); 0 }`,
    );

  await tamperOnce(`frame.body.message = btoa("eyJhbGciOiJFUzI1NiJ9.eyJzdGF0dXMiOiJkZWFjdGl2YXRlZCJ9")`);
  await assert.rejects(connectTls(server.port()), /alert internal error/);
  assert.equal((await server.waitForLog(/^refused to sign a message that is not a TLS handshake/)).process, "keymgr");

  const [keymgr] = server.children("keymgr");
  await tamperOnce(`frame.type = "loadSelfSigned"`);
  await assert.rejects(connectTls(server.port()));
  await server.waitForLog(/worker 1 broke the protocol .* to keymgr, a message that it may not send: "loadSelfSigned"/);
  assert.equal((await server.request("/hello")).text, "hello");
  assert.deepEqual(server.children("keymgr"), [keymgr]);
});

test("a paused keymgr delays only new handshakes, which finish later or time out", async (t) => {
  const server = await serve(t, await makeCertificate(), "tls_handshake_timeout 2");
  const agent = keepAliveAgent(t, server.url());
  await server.request("/hello", { agent });
  const [keymgr] = server.children("keymgr");
  const [worker] = server.children("worker");

  process.kill(keymgr, "SIGSTOP");
  const stalled = assert.rejects(connectTls(server.port()), /alert internal error/);
  assert.deepEqual(await server.request("/hello", { agent }).then(({ text, reused }) => [text, reused]), [
    "hello",
    true,
  ]);
  await stalled;
  await server.waitForLog(/a handshake timed out waiting for keymgr/);

  const waiting = server.request("/hello");
  await server.request("/hello", { agent });
  process.kill(keymgr, "SIGCONT");
  assert.equal((await waiting).text, "hello");
  assert.ok(isAlive(worker));
});

test("a dead keymgr restarts, and no handshake fails meanwhile", async (t) => {
  const server = await serve(t, await makeCertificate({ type: "rsa" }), "tls_handshake_timeout 60");
  const workers = server.children("worker");
  const load = applyLoad(6, () => server.request("/hello"));
  await until(() => load.results.length > 10, "handshakes");
  const [first] = server.children("keymgr");
  process.kill(first, "SIGKILL");
  await server.waitForLog(/keymgr was killed by SIGKILL; restarting/);
  const before = load.results.length;
  await until(() => load.results.length > before + 30, "handshakes with the new keymgr");
  assert.deepEqual((await load()).failures, []);
  assert.notDeepEqual(server.children("keymgr"), [first]);
  assert.deepEqual(server.children("worker"), workers);
});

test("a keymgr that restarts beside a damaged pair says that the domain is down, until the pair is mended", async (t) => {
  const pair = await makeCertificate();
  const server = await serve(t, pair);
  server.write(filesOf({ ...pair, key: "" }));
  process.kill(server.children("keymgr")[0], "SIGKILL");
  await server.waitForLog(/fails its handshakes, as keymgr has restarted without its key: .* it is empty/);
  await assert.rejects(server.request("/hello"));
  server.write(filesOf(pair));
  await server.signal("SIGUSR1", /^certificates reloaded$/);
  assert.equal((await server.request("/hello")).status, 200);
});

test("a keymgr that restarts beside a damaged client CA gets the key, and the old CA goes on", async (t) => {
  const [pair, client] = [await makeCertificate(), await makeCertificate()];
  const routes = "certfile cert/server.pem\ncertkey cert/key.pem\nclient_verify ca.pem";
  const server = await startServer(t, {
    app: probeApp,
    config: site({ tls: true, handlers: probeHandlers, routes }),
    files: { ...filesOf(pair), "ca.pem": client.cert },
  });
  server.write({ "ca.pem": "" });
  process.kill(server.children("keymgr")[0], "SIGKILL");
  await server.waitForLog(/keeps its old certificate: .*ca\.pem/);
  assert.equal((await server.request("/hello", { cert: client.cert, key: client.key })).status, 200);
  await assert.rejects(server.request("/hello"));
});

test("SIGUSR1 swaps the certificate in every worker under load, and a bad pair changes nothing", async (t) => {
  const [first, second, third] = [
    await makeCertificate(),
    await makeCertificate({ type: "rsa" }),
    await makeCertificate(),
  ];
  const server = await serve(t, first, "workers 2");
  const workers = server.children("worker");
  const load = applyLoad(3, () => server.request("/hello"));
  await until(() => load.results.length > 10, "load");
  server.write(filesOf(second));
  await server.reloadCertificates();
  assert.deepEqual((await load()).failures, []);

  const everyWorkerPresents = async ({ cert }) => {
    const seen = new Set();
    await until(
      async () =>
        seen.add((await server.request("/who", { ca: cert, headers: { host: "localhost" } })).json().id).size === 2,
      "both workers",
    );
  };
  await everyWorkerPresents(second);
  server.write({ "cert/server.pem": third.cert });
  assert.match((await server.reloadCertificates()).msg, /except for 1/);
  await server.waitForLog(/keeps its old certificate: redoubt.conf:\d+: the key in .*key.pem does not match/);
  await everyWorkerPresents(second);
  assert.deepEqual(server.children("worker"), workers);
});

test("a key that workers could already read is used only once they have been replaced", async (t) => {
  const next = await makeCertificate();
  const directory = makeDirectory({ ...filesOf(await makeCertificate()), "upload.txt": next.key });
  const routes = "certfile cert/server.pem\ncertkey cert/key.pem";
  const server = await startServer(t, {
    directory,
    app: probeApp,
    config: site({ tls: true, handlers: probeHandlers, routes }),
  });
  renameSync(server.path("upload.txt"), server.path("cert/key.pem"));
  server.write({ "cert/server.pem": next.cert });
  await server.reloadCertificates();
  assert.equal((await servedCertificate(server)).serialNumber, next.serial);
  assert.deepEqual(await attempt(server, `fs.readFileSync("cert/key.pem")`), { error: "EACCES" });
});

test("a link that another user planted in place of a key is not followed", needsRoot, async (t) => {
  const pair = await makeCertificate();
  const directory = makeDirectory({ ...filesOf(pair), "roots-own.pem": pair.key });
  rmSync(join(directory, "cert/key.pem"));
  symlinkSync("../roots-own.pem", join(directory, "cert/key.pem"));
  lchownSync(join(directory, "cert/key.pem"), 65002, 65002);
  const server = launchServer(t, {
    directory,
    config: site({ tls: true, load: "", routes: "certfile cert/server.pem\ncertkey cert/key.pem" }),
  });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.stderr, /redoubt.conf:\d+: cannot open .*key.pem.* belong to different users/);
});
