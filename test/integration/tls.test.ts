import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { before, describe, test } from "node:test";
import tls from "node:tls";
import { makeCertificate, makeCrl } from "../support/certificates.ts";
import { connectTls, curl, RawClient } from "../support/client.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { needs } from "../support/prerequisites.ts";
import { probeApp, probeHandlers } from "../support/probes.ts";
import { launchServer, site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const VERSIONS = ["TLSv1.2", "TLSv1.3"];
const root = await makeCertificate({ name: "Test root", ca: true });
const intermediate = await makeCertificate({ name: "Test intermediate", ca: true, issuer: root });

function domain(name, lines = "") {
  return `domain ${name} {\n attach main\n certfile cert/${name}.pem\n certkey cert/${name}.key\n route /who {\n handler who\n }\n${lines}\n}\n`;
}

function configOf(domains, global = "") {
  return `workers 2\n${global}\nserver main {\n bind 127.0.0.1 0\n}\nload app.ts\n${domains.join("")}`;
}

function filesOf(pairs) {
  return Object.fromEntries(
    Object.entries(pairs).flatMap(([name, { cert, key }]) => [
      [`cert/${name}.pem`, cert],
      [`cert/${name}.key`, key],
    ]),
  );
}

/** One request on a new connection: what came back, and the session to resume it with. */
async function visit(server, { host, ...options }) {
  const socket = await connectTls(server.port(), options);
  const facts = {
    resumed: socket.isSessionReused(),
    session: socket.getSession(),
    serial: socket.getPeerX509Certificate()?.serialNumber,
  };
  socket.on("session", (session) => {
    facts.session = session;
  });
  const client = new RawClient(socket).send(
    `GET /who HTTP/1.1\r\nhost: ${host ?? options.servername}\r\nconnection: close\r\n\r\n`,
  );
  const [, status, body] = /^HTTP\/1.1 (\d+).*\r\n\r\n(.*)$/s.exec(await client.closed()) ?? [];
  if (!status) throw client.error ?? new Error("no response");
  return { ...facts, status: Number(status), worker: body && JSON.parse(body).id };
}

describe("keyless handshakes", () => {
  const suite = suiteScope();
  const pairs = {};
  let server;
  before(async () => {
    for (const type of ["p256", "rsa", "p384"])
      pairs[`${type}.test`] = await makeCertificate({ name: `${type}.test`, type, issuer: intermediate });
    server = await startServer(suite, {
      app: probeApp,
      files: filesOf(pairs),
      config: configOf(Object.keys(pairs).map((name) => domain(name))),
    });
  });

  for (const type of ["rsa", "p256", "p384"]) {
    test(`${type} works in both versions, with its own domain's chain`, async () => {
      for (const maxVersion of VERSIONS) {
        const { status, serial } = await visit(server, { servername: `${type}.test`, ca: root.cert, maxVersion });
        assert.deepEqual([status, serial], [200, pairs[`${type}.test`].serial]);
      }
    });
  }

  test("curl verifies each of them", needs("curl"), async () => {
    server.write({ "root.crt": root.cert });
    for (const name of Object.keys(pairs)) {
      for (const version of ["1.2", "1.3"]) {
        const target = [`--resolve`, `${name}:${server.port()}:127.0.0.1`, `https://${name}:${server.port()}/who`];
        assert.match(await curl("--cacert", server.path("root.crt"), "--tls-max", version, ...target), /"pid"/);
      }
    }
  });

  test("every padding and group that clients offer gets its signature", async () => {
    const base = { servername: "rsa.test", ca: root.cert };
    for (const sigalgs of ["RSA+SHA256", "RSA+SHA512", "RSA-PSS+SHA384"]) {
      for (const ecdhCurve of ["X25519", "P-256", "P-384", "P-521"]) {
        assert.equal((await visit(server, { ...base, maxVersion: "TLSv1.2", sigalgs, ecdhCurve })).status, 200);
      }
    }
    // The server lacks the first group, so it asks for a second hello.
    assert.equal((await visit(server, { ...base, ecdhCurve: "brainpoolP256r1tls13:P-384" })).status, 200);
  });

  test("key exchanges that keymgr would not sign are not offered", async () => {
    for (const ciphers of ["AES128-GCM-SHA256", "DHE-RSA-AES128-GCM-SHA256"]) {
      await assert.rejects(
        connectTls(server.port(), { servername: "rsa.test", maxVersion: "TLSv1.2", ciphers }),
        /handshake failure/,
      );
    }
  });

  test("no server name gets the first domain, and an unknown one a logged refusal", async () => {
    const unnamed = await visit(server, { servername: "", host: "rsa.test" });
    assert.deepEqual([unnamed.status, unnamed.serial], [200, pairs["p256.test"].serial]);
    await assert.rejects(connectTls(server.port(), { servername: "other.test" }), /unrecognized name/);
    await server.waitForLog(/refused a handshake for "other.test": no domain matches/);
  });

  test("a host that differs from the server name gets 421", async () => {
    assert.equal((await visit(server, { servername: "rsa.test", host: "p256.test" })).status, 421);
    assert.equal((await visit(server, { servername: "RSA.test", host: "rsa.TEST.:443" })).status, 200);
  });

  test("a ticket from one worker resumes in the other and after a reload, but not in another domain", async () => {
    for (const maxVersion of VERSIONS) {
      const options = { servername: "p256.test", maxVersion };
      const first = await visit(server, options);
      await until(async () => {
        const next = await visit(server, { ...options, session: first.session });
        assert.equal(next.resumed, true);
        return next.worker !== first.worker;
      }, "the other worker");
      assert.equal(
        (await visit(server, { servername: "p384.test", maxVersion, session: first.session })).resumed,
        false,
      );
    }
    const { session } = await visit(server, { servername: "p256.test" });
    await server.reload();
    assert.equal((await visit(server, { servername: "p256.test", session })).resumed, true);
  });

  test("plain HTTP on the port, and clients that leave in mid-handshake, harm nobody", async () => {
    const plain = await RawClient.connect(server.port());
    await plain.send("GET / HTTP/1.1\r\nhost: p256.test\r\n\r\n").closed();
    await server.waitForLog(/a handshake with 127.0.0.1 failed: http request/);

    const [keymgr] = server.children("keymgr");
    process.kill(keymgr, "SIGSTOP");
    for (let count = 0; count < 20; count++) {
      const socket = net.connect(server.port(), "127.0.0.1");
      await once(socket, "connect");
      tls.connect({ socket, servername: "rsa.test" }).on("error", () => {});
      await new Promise((resolve) => setImmediate(resolve));
      socket.resetAndDestroy();
    }
    process.kill(keymgr, "SIGCONT");
    assert.equal((await visit(server, { servername: "rsa.test" })).status, 200);
    assert.doesNotMatch(server.transcript, /restarting/);
  });
});

test("tls_version and tls_cipher narrow what is spoken, and tickets lapse as their key rotates", async (t) => {
  const global = "tls_version 1.2\ntls_cipher ECDHE-ECDSA-CHACHA20-POLY1305\ntls_ticket_rotation 200ms";
  const server = await startServer(t, { app: probeApp, config: site({ tls: true, handlers: probeHandlers, global }) });
  const socket = await connectTls(server.port());
  assert.deepEqual([socket.getProtocol(), socket.getCipher().name], ["TLSv1.2", "ECDHE-ECDSA-CHACHA20-POLY1305"]);
  const keyName = (each) => each.getTLSTicket().subarray(0, 16).toString("hex");
  const firstKey = keyName(socket);
  const firstSession = socket.getSession();
  socket.destroy();
  await assert.rejects(connectTls(server.port(), { minVersion: "TLSv1.3" }), /protocol version/);
  await until(async () => {
    const later = await connectTls(server.port());
    const key = keyName(later);
    later.destroy();
    return key !== firstKey;
  }, "a new ticket key");
  await until(
    async () => !(await visit(server, { servername: "localhost", session: firstSession })).resumed,
    "the ticket to lapse",
  );

  await visit(server, { servername: "unlisted.test" });
  await server.waitForLog(/answered "unlisted.test" with the certificate of domain \*, which does not cover it/);
});

test("a cipher list that leaves nothing stops the start", async (t) => {
  const server = launchServer(t, { config: site({ tls: true, load: "", global: "tls_cipher NO-SUCH-CIPHER" }) });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.stderr, /tls_cipher/);
});

describe("client certificates", () => {
  const suite = suiteScope();
  const clients = {};
  let server;
  const as = (name, servername = "staff.test", options = {}) =>
    visit(server, { servername, cert: clients[name]?.cert, key: clients[name]?.key, ...options });

  before(async () => {
    const otherRoot = await makeCertificate({ name: "Other root", ca: true });
    clients.direct = await makeCertificate({ name: "build bot é", names: ["a.test"], issuer: root });
    clients.doomed = await makeCertificate({ name: "doomed", issuer: root });
    clients.deep = await makeCertificate({ name: "deep", issuer: intermediate });
    clients.stranger = await makeCertificate({ name: "stranger", issuer: otherRoot });
    const domains = {
      "open.test": "",
      "staff.test": "client_verify ca.crt ca.crl\nclient_verify_depth 0\naccesslog access.log",
      "deep.test": "client_verify ca.crt",
      "other.test": "client_verify other.crt",
      "twin.test": "client_verify ca.crt",
      "shallow.test": "client_verify ca.crt\nclient_verify_depth 0",
      "*.x.test": "",
      "own.test": "",
    };
    const names = Object.keys(domains);
    const [pair, own] = [await makeCertificate({ names }), await makeCertificate({ names })];
    const raw = "server raw {\n bind 127.0.0.1 0 secure\n}";
    server = await startServer(suite, {
      app: `${probeApp}\nexport const secure = (connection) => connection.end(String(connection.serverName));`,
      config: configOf(Object.entries(domains).map(([name, lines]) => domain(name, lines))) + raw,
      files: {
        ...filesOf(Object.fromEntries(Object.keys(domains).map((name) => [name, name === "own.test" ? own : pair]))),
        ...{ "ca.crt": root.cert, "other.crt": otherRoot.cert, "ca.crl": await makeCrl(root, []) },
      },
    });
  });

  test("only a certificate from the domain's own CA, within its depth, gets in", async () => {
    for (const maxVersion of VERSIONS) {
      assert.equal((await as("direct", "staff.test", { maxVersion })).status, 200);
      assert.equal((await as("deep", "deep.test", { maxVersion })).status, 200);
      assert.equal((await as("stranger", "other.test", { maxVersion })).status, 200);
      for (const name of ["nobody", "stranger", "deep"])
        await assert.rejects(as(name, "staff.test", { maxVersion }), /alert/);
    }
    assert.equal((await as("nobody", "open.test")).status, 200);
  });

  test("the common name is in the access log, escaped", async () => {
    await until(() => server.linesOf("access.log").length > 0, "a line");
    assert.match(server.linesOf("access.log")[0], /^127\.0\.0\.1 - build\\x20bot\\x20\\xC3\\xA9 \[/);
  });

  test("leaving out the server name, or naming another, does not get round verification", async () => {
    assert.equal((await as("direct", "", { host: "staff.test" })).status, 403);
    assert.equal((await as("stranger", "other.test", { host: "staff.test" })).status, 421);
  });

  test("HTTP/2 reuses a connection for a name with the same certificate and client verification", async (t) => {
    const statuses = async (servername, hosts) => {
      const session = await connectHttp2(t, server.url(), {
        servername,
        cert: clients.deep.cert,
        key: clients.deep.key,
      });
      const ask = async (host) => (await requestHttp2(session, "/who", { headers: { ":authority": host } })).status;
      assert.deepEqual(await Promise.all(Object.keys(hosts).map(ask)), Object.values(hosts), servername);
    };
    // A certificate's wildcard spans one label, and a domain's any number.
    await statuses("a.x.test", { "b.x.test": 200, "open.test": 200, "c.b.x.test": 421, "own.test": 421 });
    await statuses("a.x.test", { "deep.test": 421, "absent.test": 421 });
    await statuses("deep.test", { "twin.test": 200, "shallow.test": 421, "other.test": 421, "staff.test": 421 });
    await statuses("deep.test", { "open.test": 421 });
  });

  test("a raw protocol on a TLS server with no domain has the first domain's certificate", async () => {
    const { serial } = await as("nobody", "open.test");
    for (const servername of ["", "own.test", "any.test"]) {
      const socket = await connectTls(server.port("raw"), { servername });
      assert.equal(socket.getPeerX509Certificate().serialNumber, serial);
      assert.equal(await new RawClient(socket).closed(), servername || "undefined");
    }
  });

  test("a session does not carry a client into another domain", async () => {
    for (const maxVersion of VERSIONS) {
      const { session } = await as("stranger", "other.test", { maxVersion });
      assert.equal((await as("nobody", "other.test", { maxVersion, session })).resumed, true);
      await assert.rejects(as("nobody", "staff.test", { maxVersion, session }), /alert/);
    }
  });

  test("a revocation by SIGUSR1 stops new handshakes, resumed sessions and open connections", async () => {
    const sessions = await Promise.all(
      VERSIONS.map(async (maxVersion) => ({
        maxVersion,
        session: (await as("doomed", "staff.test", { maxVersion })).session,
      })),
    );
    const open = new RawClient(
      await connectTls(server.port(), { servername: "staff.test", cert: clients.doomed.cert, key: clients.doomed.key }),
    );
    await open.send("GET /who HTTP/1.1\r\nhost: staff.test\r\n\r\n").waitFor(/"pid"/);

    server.write({ "ca.crl": await makeCrl(root, [clients.doomed]) });
    await server.reloadCertificates();
    for (const options of [{}, ...sessions]) await assert.rejects(as("doomed", "staff.test", options), /revoked/);
    assert.equal((await as("direct")).status, 200);
    await open.closed();

    server.write({ "ca.crl": "not a list" });
    assert.match((await server.reloadCertificates()).msg, /except for 1/);
    await assert.rejects(as("doomed"), /revoked/);
  });
});
