// The CAs and CRLs that peers are verified against, in the forms in which people have them.
import assert from "node:assert/strict";
import { once } from "node:events";
import https from "node:https";
import { before, describe, test } from "node:test";
import { acmeSite, whenServing } from "../support/acme.ts";
import { dbProbeApp, dbProbeHandlers, inHandler } from "../support/db-probe.ts";
import { MockCa } from "../support/mock-ca.ts";
import { OpensslDirectory, runAdvice } from "../support/openssl.ts";
import { needsPostgres, startPostgres } from "../support/postgres.ts";
import { isRoot, needs } from "../support/prerequisites.ts";
import { probeApp } from "../support/probes.ts";
import { makeDirectory, runCommand, site, startServer, suiteScope } from "../support/server.ts";

/** Each prints root.crt. */
const AUTHORITIES = {
  pem: "cat root.crt",
  der: "openssl x509 -in root.crt -outform DER",
  "pkcs7-pem": "p7 'other.crt root.crt'",
  "pkcs7-der": "p7 'root.crt other.crt' -outform DER",
  trusted: "openssl x509 -in root.crt -trustout -addtrust clientAuth -addtrust serverAuth -addreject codeSigning",
  "utf-16": "sed 's/$/\\r/' root.crt | iconv -t UTF-16",
  "bom-and-text": "printf '\\xef\\xbb\\xbf'; cat root.crt; openssl x509 -in other.crt -text",
  escaped: "sed -z 's/\\n/\\\\n/g' root.crt",
};

/** Each prints root.crl. */
const LISTS = {
  der: "openssl crl -in root.crl -outform DER",
  "utf-16": "iconv -t UTF-16 root.crl",
  "with-text": "openssl crl -in root.crl -text",
  pkcs7: "openssl crl2pkcs7 -in root.crl -certfile root.crt -outform DER",
  "after-its-ca": "cat root.crt root.crl",
};

const CLIENT_KEYS = {
  "RSA-PSS": "-algorithm RSA-PSS",
  RSA: "-algorithm RSA",
  Ed25519: "-algorithm ED25519",
  brainpool: "-algorithm EC -pkeyopt ec_paramgen_curve:brainpoolP256r1",
};

describe("files of CAs and CRLs", needs("openssl", "setsid"), () => {
  const scope = suiteScope();
  let openssl;
  let server;

  const domainOf = (name, files) => `domain ${name}.test {\n attach main\n client_verify ${files}\n}\n`;
  const visit = (name, client, options = {}) =>
    server.request("/", {
      servername: `${name}.test`,
      headers: { host: `${name}.test` },
      cert: openssl.read(`${client}.crt`),
      key: openssl.read(`${client}.key`),
      ...options,
    });
  const filesOf = (forms, suffix) =>
    Object.fromEntries(Object.entries(forms).map(([name, script]) => [`${name}.${suffix}`, openssl.run(script)]));

  async function check(scripts, global, routes = "") {
    const files = Object.fromEntries(Object.entries(scripts).map(([name, script]) => [name, openssl.run(script)]));
    const cwd = makeDirectory({ ...files, "redoubt.conf": site({ tls: true, load: "", global, routes }) });
    return { cwd, ...(await runCommand(["check", "-c", "redoubt.conf"], { cwd })) };
  }

  before(async () => {
    openssl = new OpensslDirectory();
    openssl.run(`root other; issue stranger other "$SERVER"; issue good root "$SERVER"; issue revoked root "$SERVER"
      ca root -revoke revoked.crt; ca root -gencrl -crldays 2 -out root.crl`);
    const distrusting = "openssl x509 -in root.crt -trustout -addreject clientAuth; cat other.crt";
    const domains = [
      ...Object.keys(AUTHORITIES).map((name) => domainOf(`ca-${name}`, `${name}.ca`)),
      ...Object.keys(LISTS).map((name) => domainOf(`crl-${name}`, `pem.ca ${name}.crl`)),
      domainOf("distrusting", "distrusting.ca"),
    ];
    server = await startServer(scope, {
      config: `workers 1\nserver main {\n bind 127.0.0.1 0\n}\n${domains.join("")}`,
      files: { ...filesOf({ ...AUTHORITIES, distrusting }, "ca"), ...filesOf(LISTS, "crl") },
    });
  });

  for (const name of Object.keys(AUTHORITIES)) {
    test(`a client CA as ${name} admits its clients alone`, async () => {
      assert.equal((await visit(`ca-${name}`, "good")).status, 404);
      await assert.rejects(visit(`ca-${name}`, "leaf"), /unknown ca/);
    });
  }

  for (const name of Object.keys(LISTS)) {
    test(`a CRL as ${name} refuses what it lists`, async () => {
      assert.equal((await visit(`crl-${name}`, "good")).status, 404);
      await assert.rejects(visit(`crl-${name}`, "revoked"), /revoked/);
    });
  }

  test("a CA whose trust settings reject the purpose is not trusted", async () => {
    await assert.rejects(visit("distrusting", "good"), /unknown ca/);
    assert.equal((await visit("distrusting", "stranger")).status, 404);
  });

  for (const [type, options] of Object.entries(CLIENT_KEYS)) {
    test(`a client's key may be ${type}`, async () => {
      openssl.run(`openssl genpkey ${options} -out ${type}.key; issue ${type} root "$SERVER"`);
      // Node's client uses that curve only if it is told to.
      const sigalgs = type === "brainpool" ? "ECDSA+SHA256:ecdsa_brainpoolP256r1tls13_sha256" : undefined;
      // TLS 1.2 allows only the curves of the key exchange.
      for (const maxVersion of type === "brainpool" ? ["TLSv1.3"] : ["TLSv1.2", "TLSv1.3"]) {
        assert.equal((await visit("ca-pem", type, { maxVersion, sigalgs })).status, 404);
      }
    });
  }

  const PROBLEMS = [
    [1, /the two files of client_verify are swapped/, "cat root.crl", "cat root.crt"],
    [1, /a" holds a private key, but no certificate/, "cat root.key"],
    [1, /a" holds a certificate request/, "cat good.csr"],
    [1, /a" holds a damaged certificate/, "sed '/^-/!s/^/# /' other.crt; cat root.crt"],
    [1, /trust settings exclude clientAuth/, "openssl x509 -in root.crt -trustout -addtrust emailProtection"],
    [1, /b" holds a certificate, but no revocation list/, "cat root.crt", "cat root.crt"],
    [1, /b" is cut short/, "cat root.crt", "head -n 2 root.crl"],
    [0, /a" holds no root certificate/, "cat upper.crt"],
    [0, /a" also holds a private key/, "cat root.crt root.key"],
    [
      0,
      /a revocation list in .*b" expired at 2021-01-02T03:04:05/,
      "cat root.crt",
      "ca root -gencrl -crl_lastupdate 20200101000000Z -crl_nextupdate 20210102030405Z",
    ],
  ];
  for (const [expected, message, a, b] of PROBLEMS) {
    test(`check says: ${message.source}`, async () => {
      const { status, stderr } = await check({ a, ...(b && { b }) }, "", `client_verify a ${b ? "b" : ""}`);
      assert.match(stderr, new RegExp(`redoubt.conf:\\d+: .*${message.source}`));
      assert.equal(status, expected);
    });
  }

  test("a PKCS #12 trust store is taken after the command in its message", async () => {
    const store = 'openssl pkcs12 -export -nokeys -in root.crt -passout "$PASS"';
    const { cwd, stderr } = await check({ "ca's.p12": store }, `proxy_ca "ca's.p12"`);
    runAdvice(stderr.match(/.*this command makes.*/)?.[0] ?? stderr, cwd);
    const converted = await check({ a: `cat "${cwd}/ca's.p12.certs.pem"` }, "proxy_ca a");
    const said = isRoot ? converted.stderr : converted.stderr.replace(/^redoubt: running without user switch.*\n/, "");
    assert.deepEqual([converted.status, said], [0, ""]);
  });

  test("proxy_ca and sslrootcert take each form", needsPostgres, async (t) => {
    const certificate = { cert: String(openssl.read("chain.crt")), key: String(openssl.read("leaf.key")) };
    const postgres = await startPostgres(t, { certificate });
    const upstream = https.createServer(certificate, (_req, res) => res.end("upstream"));
    await once(upstream.listen(0, "127.0.0.1"), "listening");
    t.after(() => upstream.close().closeAllConnections());
    const database = `${postgres.conninfo} dbname=app sslmode=verify-full sslrootcert=peer.ca`;
    const running = await startServer(t, {
      app: dbProbeApp,
      files: { "peer.ca": openssl.read("other.crt") },
      config: site({
        handlers: dbProbeHandlers,
        global: `proxy_ca peer.ca\npgsql main ${database}`,
        routes: `proxy /up/ https://127.0.0.1:${upstream.address().port}`,
      }),
    });
    const query = ({ db }) =>
      db("main")
        .query("select 1")
        .then(
          () => true,
          () => false,
        );
    const outcomes = async () => [(await running.request("/up/")).status, await inHandler(running, query)];
    assert.deepEqual(await outcomes(), [502, false]);
    for (const [name, script] of Object.entries(AUTHORITIES)) {
      running.write({ "peer.ca": openssl.run(script) });
      await running.reload();
      assert.deepEqual(await outcomes(), [200, true], name);
    }
  });

  test("acme_ca takes PKCS #7 in DER", async (t) => {
    const ca = await MockCa.start(t);
    const files = { "ca.pem": openssl.run(`p7 <(echo '${ca.ca}') -outform DER`) };
    await whenServing(await startServer(t, { app: probeApp, config: acmeSite(ca, ["a.test"]), files }), "a.test");
  });
});
