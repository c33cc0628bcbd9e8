import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdirSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { before, describe, test } from "node:test";
import tls from "node:tls";
import { makeCertificate } from "../support/certificates.ts";
import { dbProbeApp, dbProbeHandlers, inHandler } from "../support/db-probe.ts";
import { listening } from "../support/peers.ts";
import { needsPostgres, PASSWORD, startPostgres } from "../support/postgres.ts";
import { needsRoot, skipFileIfUnmet } from "../support/prerequisites.ts";
import { launchServer, makeDirectory, site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const authority = await makeCertificate({ name: "Database CA", ca: true });
const stranger = await makeCertificate({ name: "Another CA", ca: true });
const files = { "ca.crt": authority.cert, "stranger.crt": stranger.cert };

const certificate = await makeCertificate({ name: "localhost", issuer: authority });

const suite = suiteScope();
await skipFileIfUnmet(needsPostgres);
const postgres = await startPostgres(suite, {
  certificate,
  hba: `hostnossl all secure all reject
    hostssl all plain all reject
    host all clear all password
    host all trusted all trust`,
});
for (const user of ["secure", "plain", "clear", "trusted"]) {
  await postgres.query(`create user ${user} password '${PASSWORD}'`);
}
const base = `${postgres.conninfo} dbname=app`;

function start(t, global, options = {}) {
  return startServer(t, { app: dbProbeApp, files, config: site({ global, handlers: dbProbeHandlers }), ...options });
}

/** "tls", "plain", or the error's SQLSTATE and message. */
function reach(server, name, conninfo) {
  const action = async ({ db, failureOf }, ...names) => {
    const query = db(...names).query("select ssl from pg_stat_ssl where pid = pg_backend_pid()");
    return query.then(
      ({ rows }) => (rows[0].ssl ? "tls" : "plain"),
      () => failureOf(query).then(({ code, message, shown }) => `${code} ${message}\n${shown}`),
    );
  };
  return conninfo ? inHandler(server, action, name, conninfo) : inHandler(server, action, name);
}

function denials(server) {
  return server.logs.filter(({ msg }) => msg.includes("denied"));
}

/** Answers whatever it is sent with `answer`, if there is one. */
async function impostor(t, answer) {
  const peer = net.createServer((socket) =>
    socket.on("error", () => {}).on("data", () => answer && socket.write(answer)),
  );
  await once(peer.listen(0, "127.0.0.1"), "listening");
  t.after(() => peer.close());
  return `${base} port=${peer.address().port}`;
}

describe("from directives", () => {
  const cases = {
    "": /^tls/,
    "sslmode=disable": /^plain/,
    "sslmode=allow": /^plain/,
    "sslmode=allow user=secure": /^tls/,
    "sslmode=prefer user=plain": /^plain/,
    "sslmode=require": /^tls/,
    "sslmode=require user=plain": /^28000/,
    "sslmode=require sslrootcert=stranger.crt": /^08001 .*unable to verify/,
    "sslmode=verify-ca sslrootcert=ca.crt": /^tls/,
    "sslmode=verify-full sslrootcert=ca.crt": /^08001 .*does not match/,
    "sslmode=verify-full sslrootcert=ca.crt host=localhost": /^tls/,
    "sslmode=verify-full sslrootcert=ca.crt host=localhost hostaddr=127.0.0.1": /^tls/,
    "sslmode=verify-full host=localhost": /^08001 [^;]*unable to verify[^;]*; name its CA's file with sslrootcert=FILE/,
    "sslrootcert=system host=localhost": /^08001 .*unable to verify/,
    "channel_binding=require": /^tls/,
    "channel_binding=require sslmode=disable": /^08001 channel_binding=require needs/,
    "channel_binding=require user=clear": /^08001 channel_binding=require needs/,
    "channel_binding=require user=trusted": /^08001 channel_binding=require needs/,
    "user=clear": /^tls/,
    "user=trusted password=''": /^tls/,
    "password=''": /^28P01 .*needs a password/,
    [`password=not-${PASSWORD}`]: /^28P01 password authentication failed/,
    "dbname=absent": /^3D000/,
    "require_auth=scram-sha-256": /^tls/,
    "require_auth=scram-sha-256 user=clear": /^08001 require_auth does not allow .* password/,
    "require_auth=scram-sha-256 user=trusted": /^08001 require_auth does not allow .* none/,
    "require_auth=!scram-sha-256": /^08001 require_auth does not allow/,
    "require_auth=md5,password user=clear": /^tls/,
    "require_auth=!password user=trusted": /^tls/,
    "requiressl=1 user=plain": /^28000/,
    "sslmode=verify-full sslrootcert=ca.crt host=localhost sslsni=0 load_balance_hosts=random": /^tls/,
    "target_session_attrs=read-write keepalives_interval=5 keepalives_count=2": /^tls/,
    "target_session_attrs=primary options='-c default_transaction_read_only=on'": /^tls/,
    "target_session_attrs=read-write options='-c default_transaction_read_only=on'": /^08001 .*not read-write/,
    "target_session_attrs=standby": /^08001 .*not standby, which target_session_attrs/,
    "passfile=absent": /^tls/,
    "passfile=absent password=''": /^28P01 .*passfile is not supported/,
    "host=SOCKETS sslmode=require": /^plain/,
  };
  const scope = suiteScope();
  let server;
  before(async () => {
    const directives = Object.keys(cases).map((extra, index) => `pgsql db${index} ${base} ${extra}`);
    server = await start(scope, directives.join("\n").replace("SOCKETS", postgres.directory));
  });

  for (const [index, [extra, expected]] of Object.entries(cases).entries()) {
    test(`${extra || "the default"} gives ${expected.source}`, async () => {
      const outcome = await reach(server, `db${index}`);
      assert.match(outcome, expected);
      assert.ok(!outcome.includes(PASSWORD));
    });
  }

  test("a query is cancelled over TLS and over a Unix socket", async () => {
    for (const name of ["db0", `db${Object.keys(cases).length - 1}`]) {
      await inHandler(
        server,
        ({ db, kept }, name) => {
          kept.controller = new AbortController();
          db(name)
            .query("select pg_sleep(100)", [], { signal: kept.controller.signal })
            .catch(() => {});
        },
        name,
      );
      const sleepers = async () =>
        (await postgres.query("select from pg_stat_activity where wait_event = 'PgSleep'")).length;
      await until(sleepers, "the query to run");
      await inHandler(server, ({ kept }) => kept.controller.abort());
      await until(async () => (await sleepers()) === 0, "the query to be cancelled");
    }
  });

  test("none of it is denied, and the directives open no other port", async (t) => {
    assert.deepEqual(denials(server), []);
    assert.equal(server.stderr, "");
    assert.match(
      await reach(server, "other", await impostor(t)),
      /EACCES.*add: pgsql other CONNINFO, or pledge inet\n/,
    );
  });
});

describe("from code", () => {
  test("without permission, the error names the directive to add", async (t) => {
    const server = await start(t, "");
    assert.match(await reach(server, "a", postgres.url), /^08001 .*add: pgsql a CONNINFO, or pledge inet\n/);
    assert.match(await reach(server, "b", `${base} host=localhost`), /add: pgsql b CONNINFO, or pledge inet\n/);
    assert.match(await reach(server, "c", `${base} host=${postgres.directory}`), /or pledge unix\n/);
  });

  test("PGREQUIRESSL and PGREQUIREAUTH keep the password from a server that asks for it in clear", async (t) => {
    const env = { PGREQUIRESSL: "1", PGREQUIREAUTH: "scram-sha-256", PGSSLCERT: "client.crt" };
    const server = await start(t, "pledge inet", { env });
    let received = "";
    const asksInClear = net.createServer((socket) =>
      socket.on("data", (bytes) => {
        received += bytes;
        socket.write(bytes.length === 8 ? "N" : Buffer.from("520000000800000003", "hex"));
      }),
    );
    const conninfo = `${base} port=${(await listening(t, asksInClear)).port}`;
    assert.match(await reach(server, "a", conninfo), /^08001 .*does not support SSL/);
    assert.match(await reach(server, "b", `${conninfo} sslmode=disable`), /^08001 PGREQUIREAUTH does not allow/);
    await until(() => asksInClear.sockets.size === 0, "the connections to close");
    assert.ok(received.includes("app") && !received.includes(PASSWORD));
    assert.match(await reach(server, "c", base), /^tls/);
    await server.waitForLog(/PGSSLCERT.*no client certificate/);
  });

  test("with a pledge it connects, and a peer that misbehaves costs only its query", async (t) => {
    const server = await start(t, "pledge inet");
    const workers = server.children("worker");
    assert.match(await reach(server, "a", `${base} host=localhost sslmode=verify-full sslrootcert=ca.crt`), /^tls/);
    assert.match(await reach(server, "a"), /^tls/);

    const withoutTls = await impostor(t, "N");
    assert.match(await reach(server, "b", `${withoutTls} sslmode=require`), /^08001 .*does not support SSL/);
    const asksForKerberos = await impostor(t, Buffer.from("520000000800000007", "hex"));
    assert.match(await reach(server, "c", `${asksForKerberos} sslmode=disable`), /^08001 .*Unknown authentication/);
    assert.match(await reach(server, "d", `${await impostor(t)} connect_timeout=1`), /^08001 .*timeout expired/);
    const welcome = Buffer.from("5200000008000000005a0000000549", "hex");
    const greets = net.createServer((socket) => socket.once("data", () => socket.write(welcome)));
    const fallsSilent = `${base} port=${(await listening(t, greets)).port} sslmode=disable connect_timeout=1`;
    assert.match(await reach(server, "silent", fallsSilent), /^08001 .*timeout expired/);
    const offer = Buffer.concat([Buffer.from("52000000170000000a", "hex"), Buffer.from("SCRAM-SHA-256\0\0")]);
    const skipsProof = `${await impostor(t, Buffer.concat([offer, welcome]))} sslmode=disable`;
    assert.match(await reach(server, "i", `${skipsProof} require_auth=scram-sha-256`), /did not complete SCRAM/);
    assert.deepEqual(server.children("worker"), workers);

    const hellos = [];
    const secure = tls.createServer(
      { cert: certificate.cert, key: certificate.key, ALPNProtocols: ["postgresql"] },
      (socket) => {
        hellos.push([socket.servername, socket.getProtocol()]);
        socket.destroy();
      },
    );
    const direct = `${base} host=localhost port=${(await listening(t, secure)).port} sslmode=require sslnegotiation=direct`;
    await reach(server, "e", direct);
    await reach(server, "f", `${direct} sslsni=0 ssl_max_protocol_version=TLSv1.2`);
    assert.deepEqual(hellos, [
      ["localhost", "TLSv1.3"],
      [false, "TLSv1.2"],
    ]);
    const old = await listening(
      t,
      tls.createServer({ cert: certificate.cert, key: certificate.key, maxVersion: "TLSv1.2" }, (socket) =>
        socket.resume(),
      ),
    );
    assert.match(
      await reach(server, "g", `${direct} port=${old.port} ssl_min_protocol_version=TLSv1.3`),
      /protocol version/,
    );
    assert.match(await reach(server, "h", `${direct} port=${old.port}`), /ALPN/);
    assert.deepEqual(denials(server), []);
  });
});

// Only PostgreSQL 17 and later take a direct handshake, so a TLS terminator stands in front of the server.
test("sslnegotiation=direct starts with the handshake, and names the protocol in it", async (t) => {
  const protocols = [];
  const terminator = tls.createServer({ ...certificate, ALPNProtocols: ["postgresql"] }, (socket) => {
    protocols.push(socket.alpnProtocol);
    pipeline(socket, net.connect(postgres.port, "127.0.0.1"), socket, () => {});
  });
  await once(terminator.listen(0, "127.0.0.1"), "listening");
  t.after(() => terminator.close());
  const direct = "host=localhost sslmode=verify-full sslrootcert=ca.crt sslnegotiation=direct";
  const server = await start(t, `pgsql main ${base} port=${terminator.address().port} ${direct}`);
  assert.equal(await reach(server, "main"), "plain");
  assert.deepEqual(protocols, ["postgresql"]);
});

test("a chroot reaches a verified host, and a socket inside the root", needsRoot, async (t) => {
  const directory = makeDirectory();
  const root = postgres.directory;
  mkdirSync(join(directory, "keys"));
  const server = await start(
    t,
    `privsep worker {\n root ${root}\n}\nprivsep keymgr {\n root keys\n}
    pgsql tls ${base} host=localhost sslmode=verify-full sslrootcert=${directory}/ca.crt
    pgsql outside ${base} host=${root}
    pgsql inside ${base} host=/
    pgsql beyond ${base} host=${directory}`,
    { directory },
  );
  assert.match(await reach(server, "tls"), /^tls/);
  assert.match(await reach(server, "outside"), /^plain/);
  assert.match(await reach(server, "inside"), /^plain/);
  assert.match(await reach(server, "beyond"), /must lie inside the workers' root/);
  assert.deepEqual(denials(server), []);
});

test("a missing sslrootcert stops the start, at its line", async (t) => {
  const server = launchServer(t, { config: site({ load: "", global: `pgsql a ${base} sslrootcert=absent.crt` }) });
  assert.notEqual((await server.exited()).status, 0);
  assert.match(server.transcript, /redoubt.conf:\d+: cannot open ".*absent.crt"/);
});
