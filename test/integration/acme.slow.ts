import assert from "node:assert/strict";
import { createPublicKey, hash, X509Certificate } from "node:crypto";
import { chmodSync, existsSync, mkdirSync, readFileSync, readlinkSync, rmSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import * as x509 from "@peculiar/x509";
import { acmeSite, giveTo, servedChain, startAcmeServer, whenFailed, whenServing } from "../support/acme.ts";
import { makeCertificate } from "../support/certificates.ts";
import { connectTls, RawClient } from "../support/client.ts";
import { MockCa, problem } from "../support/mock-ca.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { statusOf } from "../support/processes.ts";
import { makeDirectory, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const DAY = 86_400_000;
const DUE = { from: -80 * DAY, until: 10 * DAY };
const PAST_WINDOW = { start: -2000, end: -1000 };
const VALIDATOR = { ALPNProtocols: ["acme-tls/1"] };

const stored = (server, name, file) => server.path(`.keymgr/certificates/${name}/${file}`);
const stateOf = (server, name) => JSON.parse(readFileSync(stored(server, name, "renewal.json")));
const serialOf = async (server, name) => (await servedChain(server, name))[0].serialNumber;
const serialIn = (files) => new X509Certificate(Object.values(files)[0]).serialNumber;

/** An interceptor that gives `response` to the first `times` requests of a step. */
function answering(step, response, times = Number.POSITIVE_INFINITY) {
  let count = 0;
  return (request) => (request.step === step && count++ < times ? response(request) : undefined);
}

/** Keeps the CA's first answer to a step back. `reached` resolves with the request. */
function hold(ca, name, step) {
  const [reached, released] = [Promise.withResolvers(), Promise.withResolvers()];
  const wait = (request) => {
    reached.resolve(request);
    return released.promise;
  };
  ca.intercept[name] = answering(step, wait, 1);
  return { reached: reached.promise, release: () => released.resolve() };
}

function keyAuthorizationOf({ order, jwk: { crv, kty, x, y } }) {
  return `${order.token}.${hash("sha256", JSON.stringify({ crv, kty, x, y }), "base64url")}`;
}

describe("a CA with a different quirk for each name", () => {
  const scope = suiteScope();
  const long = `${"a".repeat(40)}.${"b".repeat(34)}.test`;
  const seeded = {};
  let names;
  let ca;
  let server;

  before(async () => {
    ca = await MockCa.start(scope);
    const stranger = await makeCertificate();
    ca.intercept = {
      [long]: undefined,
      "slow.test": ({ step, order }) => {
        if (step !== "order" || !order.csr) return undefined;
        order.polls = (order.polls ?? 0) + 1;
        return order.polls < 3 ? { body: { ...order.body, status: "processing", certificate: undefined } } : undefined;
      },
      "limited.test": answering("new-order", () => problem(429, "rateLimited", "slow down", { "retry-after": "2" }), 1),
      "spent.test": answering("new-order", () => problem(429, "rateLimited", "too many", { "retry-after": "86400" })),
      "refused.test": answering("finalize", () => problem(403, "badCSR", "not this key")),
      "stuck.test": answering("challenge", () => new Promise(() => {})),
      "garbled.test": answering("new-order", () => ({ status: 201, headers: { location: ca.origin }, body: "<html>" })),
      "other-key.test": answering("certificate", async ({ name }) => ({
        body: await ca.issue(name, stranger.keys.publicKey),
      })),
      "other-name.test": answering("certificate", async ({ order }) => ({
        body: await ca.issue("else.test", order.csr.publicKey),
      })),
      "other-server.test": answering("challenge", ({ order }) => {
        order.body.finalize = order.body.finalize.replace("localhost", "127.0.0.1");
      }),
    };
    for (const name of ["refused.test", "due.test"]) seeded[name] = await ca.stored(name, DUE);
    seeded["early.test"] = await ca.stored("early.test", { from: -59 * DAY, until: 31 * DAY });
    seeded["expired.test"] = await ca.stored("expired.test", { from: -90 * DAY, until: -DAY });
    seeded["blank.test"] = { ...(await ca.stored("blank.test")), ".keymgr/certificates/blank.test/fullchain.pem": "" };
    const [chain, key] = Object.values(await ca.stored("halfway.test"));
    seeded["halfway.test"] = {
      ".keymgr/certificates/halfway.test/fullchain.pem": chain,
      ".keymgr/certificates/halfway.test/key.pem": stranger.key,
      ".keymgr/certificates/halfway.test/next-key.pem": key,
      ".keymgr/certificates/halfway.test/renewal.json": '{"version":2}',
    };
    names = [...new Set([...Object.keys(ca.intercept), ...Object.keys(seeded)])];
    server = await startAcmeServer(scope, ca, names, { files: Object.assign({}, ...Object.values(seeded)) });
  });

  async function assertWholeChain() {
    const chain = await servedChain(server, long, { ca: ca.root.cert });
    assert.deepEqual(
      chain.slice(0, 4).map(({ subject }) => subject),
      ["", "CN=third", "CN=second", "CN=first"],
    );
  }

  test("an order that stays processing is polled at its own URL and finalized once", async () => {
    await whenServing(server, "slow.test");
    const finalizations = ca.seen("finalize", "slow.test");
    assert.deepEqual([finalizations.length, finalizations[0].order.polls], [1, 3]);
  });

  test("an 80-character name goes in the CSR's SAN alone, and a leaf without a subject is served with its chain", async () => {
    await whenServing(server, long);
    const { csr } = ca.seen("finalize", long)[0].order;
    assert.deepEqual([long.length, csr.subject], [80, ""]);
    assert.deepEqual(csr.getExtension("2.5.29.17").names.toJSON(), [{ type: "dns", value: long }]);
    await assertWholeChain();
  });

  test("after 429 it waits as asked, and signs again with a fresh nonce", async () => {
    await whenServing(server, "limited.test");
    const [first, second, ...more] = ca.seen("new-order", "limited.test");
    // Timers and the clock round differently.
    assert.ok(second.at - first.at >= 1999);
    assert.deepEqual(more, []);
    const nonces = ca.requests.flatMap(({ nonce }) => nonce ?? []);
    assert.equal(new Set(nonces).size, nonces.length);
  });

  test("a long Retry-After becomes the stored back-off", async () => {
    assert.match(await whenFailed(server, "spent.test"), /the CA says: too many \(rateLimited\); wait/);
    const { version, notBefore } = stateOf(server, "spent.test");
    assert.equal(version, 1);
    assert.ok(Date.parse(notBefore) >= ca.seen("new-order", "spent.test")[0].at + DAY);
  });

  test("a refused finalization leaves the old certificate serving, and says until when", async () => {
    const message = await whenFailed(server, "refused.test");
    assert.match(
      message,
      /not this key \(badCSR\); try another acme_key_type. The old one serves until it expires at 2/,
    );
    assert.equal(await serialOf(server, "refused.test"), serialIn(seeded["refused.test"]));
  });

  test("keymgr stores no chain for another key or name, and signs nothing for another server", async () => {
    assert.match(await whenFailed(server, "other-key.test"), /keymgr refused what the CA issued: .* does not match/);
    assert.match(await whenFailed(server, "other-name.test"), /it is not for other-name.test/);
    assert.match(await whenFailed(server, "other-server.test"), /keymgr refused to sign a request for another server/);
    for (const name of ["other-key.test", "other-name.test"])
      assert.ok(!existsSync(stored(server, name, "fullchain.pem")));
    assert.deepEqual(ca.seen("finalize", "other-server.test"), []);
  });

  test("an answer that is not ACME is named as such", async () => {
    assert.match(await whenFailed(server, "garbled.test"), /the CA sent a malformed order/);
  });

  test("without ARI, a certificate is renewed once a third of its lifetime is left, or it has expired", async () => {
    for (const name of ["due.test", "expired.test"]) {
      await whenServing(server, name);
      assert.notEqual(await serialOf(server, name), serialIn(seeded[name]));
      assert.equal(ca.seen("new-order", name)[0].payload.replaces, undefined);
    }
    await server.waitForLog(/^the certificate of early.test expires at .* and is renewed at/);
    assert.deepEqual(ca.seen("new-order", "early.test"), []);
  });

  test("a blank certificate is logged and issued again", async () => {
    await server.waitForLog(/of blank.test cannot be used, .*fullchain.pem holds no PEM certificate/);
    await whenServing(server, "blank.test");
    await servedChain(server, "blank.test", { ca: ca.root.cert });
  });

  test("a replacement that a kill cut short is finished, and a state of another version ignored", async () => {
    assert.equal(await serialOf(server, "halfway.test"), serialIn(seeded["halfway.test"]));
    assert.equal(
      readFileSync(stored(server, "halfway.test", "key.pem"), "utf8"),
      Object.values(seeded["halfway.test"])[2],
    );
    await server.waitForLog(/halfway.test\/renewal.json is ignored/);
  });

  test("six restarts make no account and no order, and change no pair", async () => {
    const counts = () => [ca.seen("new-account").length, ca.seen("new-order").length];
    // No back-off may run out meanwhile, however slow the machine.
    const steady = [long, "spent.test", "stuck.test", "early.test"];
    await server.stop();
    const orders = counts()[1];
    const config = { directory: server.directory };
    for (let restart = 0; restart < 6; restart++) {
      server = await startAcmeServer(scope, ca, steady, config);
      await server.waitForLog(new RegExp(`^the certificate of ${long} expires`));
      await server.waitForLog(/^taking up the order of a certificate for stuck.test/);
      await whenFailed(server, "spent.test");
      await assertWholeChain();
      await (restart % 2 ? server.kill() : server.stop());
    }
    assert.deepEqual(counts(), [1, orders]);
    server = await startAcmeServer(scope, ca, ["refused.test"], config);
    assert.equal(await serialOf(server, "refused.test"), serialIn(seeded["refused.test"]));
  });

  test("removing renewal.json and sending SIGUSR1 ends a back-off", async () => {
    await whenFailed(server, "refused.test");
    delete ca.intercept["refused.test"];
    rmSync(stored(server, "refused.test", "renewal.json"));
    await server.reloadCertificates();
    await whenServing(server, "refused.test");
  });
});

describe("a CA that suggests when to renew", () => {
  const scope = suiteScope();
  const statuses = [409, 403, 400];
  const names = [
    "calm.test",
    "serial.test",
    "backwards.test",
    "late.test",
    "wiped.test",
    ...statuses.map((status) => `s${status}.test`),
  ];
  let ca;
  let server;

  before(async () => {
    ca = await MockCa.start(scope, { ari: true, profiles: { brief: "", usual: "" } });
    const options = {
      "serial.test": { serial: "87654321" },
      "calm.test": DUE,
      "late.test": { from: -84 * DAY, until: 6 * DAY },
    };
    const files = {};
    for (const name of names) Object.assign(files, await ca.stored(name, options[name]));
    ca.windows = {
      "calm.test": { start: DAY, end: 2 * DAY },
      "late.test": { start: 4 * DAY, end: 5 * DAY },
      "backwards.test": { start: -1000, end: -2000 },
    };
    for (const status of statuses) {
      ca.windows[`s${status}.test`] = PAST_WINDOW;
      ca.intercept[`s${status}.test`] = ({ payload }) =>
        payload?.replaces ? problem(status, "alreadyReplaced") : undefined;
    }
    server = await startAcmeServer(scope, ca, names, { files, global: "acme_profile brief" });
  });

  test("its window decides, and it is asked again at Retry-After", async () => {
    const { msg } = await server.waitForLog(/^the certificate of calm.test expires/);
    const wait = Date.parse(msg.split(" ").at(-1)) - ca.requests[0].at;
    assert.ok(wait > DAY - 120_000 && wait < 2 * DAY, msg);
    const [first, second] = await until(() => ca.seen("ari", "calm.test")[1] && ca.seen("ari", "calm.test"), "asking");
    assert.ok(second.at - first.at >= 1000);
    assert.deepEqual(ca.seen("new-order", "calm.test"), []);
  });

  test("a window that moves into the past renews at once, naming the old certificate and the profile", async () => {
    await server.waitForLog(/^the certificate of serial.test expires/);
    ca.windows["serial.test"] = PAST_WINDOW;
    await whenServing(server, "serial.test");
    const { id } = ca.seen("ari", "serial.test")[0];
    assert.match(id, /^[\w-]{27}\.AIdlQyE$/);
    const { replaces, profile } = ca.seen("new-order", "serial.test")[0].payload;
    assert.deepEqual([replaces, profile], [id, "brief"]);
  });

  test("a window that ends before it starts is no answer", async () => {
    await server.waitForLog(/did not say when to renew backwards.test: .*ends before it starts/);
    await server.waitForLog(/^the certificate of backwards.test expires/);
    assert.deepEqual(ca.seen("new-order", "backwards.test"), []);
  });

  test("no window puts a long-lived certificate's renewal within its last seven days", () =>
    whenServing(server, "late.test"));

  for (const status of statuses) {
    test(`after ${status} for an order that replaces, it tries once without`, async () => {
      await whenServing(server, `s${status}.test`);
      assert.deepEqual(
        ca.seen("new-order", `s${status}.test`).map(({ payload }) => "replaces" in payload),
        [true, false],
      );
    });
  }

  test("a 5xx keeps the account, and accountDoesNotExist registers the same key once more", async () => {
    const [account] = ca.accounts.keys();
    ca.intercept["calm.test"] = answering("new-order", () => problem(500, "serverInternal"), 1);
    ca.windows["calm.test"] = PAST_WINDOW;
    await whenServing(server, "calm.test");
    assert.deepEqual([ca.seen("find-account").length, ca.seen("new-account").length], [1, 1]);

    ca.accounts.clear();
    ca.windows["wiped.test"] = PAST_WINDOW;
    await whenServing(server, "wiped.test");
    assert.deepEqual([ca.seen("new-account").length, ...ca.accounts.keys()], [2, account]);
  });

  test("a mistake in the settings is named, and correcting it ends the back-off", async () => {
    const reloadWith = async (global, provider = ca) => {
      const since = server.logs.length;
      server.write({ "redoubt.conf": acmeSite(provider, ["new.test"], { global }) });
      await server.reload();
      return since;
    };
    const failureWith = async (...settings) => whenFailed(server, "new.test", await reloadWith(...settings));
    assert.match(await failureWith("acme_profile odd"), /no profile odd; .* choose from: brief, usual/);
    assert.match(await failureWith("", { provider: `${ca.origin}/odd` }), /status 404.*the URL of an ACME directory/);
    server.write({ "other.pem": ca.root.cert, "eab.txt": "not a secret" });
    assert.match(await failureWith("acme_ca other.pem"), /cannot reach .*self.signed.*name its root in acme_ca/);
    await assert.rejects(
      reloadWith("acme_external_account id eab.txt"),
      /redoubt.conf:\d+: .*eab.txt must hold the secret/,
    );
    await whenServing(server, "new.test", await reloadWith("acme_email new@new.test"));
    assert.deepEqual([...ca.accounts.values()][0].contact, ["mailto:new@new.test"]);
  });

  test("another provider replaces the certificates of the last, as after a trial with a staging service", async (t) => {
    const other = await MockCa.start(t, { ari: true });
    await server.waitForLog(/^got a certificate for new.test/);
    const since = server.logs.length;
    server.write({ "redoubt.conf": acmeSite(other, ["new.test"]), "ca.pem": other.ca });
    await server.reload();
    await whenServing(server, "new.test", since);
    await servedChain(server, "new.test", { ca: other.root.cert });
    assert.equal(other.seen("new-order")[0].payload.replaces, undefined);
  });
});

describe("an order in progress", () => {
  const scope = suiteScope();
  const options = { global: "workers 2", lines: { "members.test": "client_verify ca.pem" } };
  const names = ["members.test", "resumed.test"];
  let ca;
  let server;
  let challenge;
  let download;

  before(async () => {
    ca = await MockCa.start(scope);
    challenge = hold(ca, "members.test", "challenge");
    download = hold(ca, "resumed.test", "certificate");
    server = await startAcmeServer(scope, ca, names, { ...options, files: await ca.stored("members.test", DUE) });
  });

  async function assertProof() {
    const digest = hash("sha256", keyAuthorizationOf(await challenge.reached));
    for (const maxVersion of ["TLSv1.2", "TLSv1.3", "TLSv1.2", "TLSv1.3"]) {
      const [leaf] = await servedChain(server, "members.test", { ...VALIDATOR, maxVersion });
      const { critical, value } = new x509.X509Certificate(leaf.raw).getExtension("1.3.6.1.5.5.7.1.31");
      assert.deepEqual(
        [leaf.subjectAltName, critical, Buffer.from(value).toString("hex")],
        ["DNS:members.test", true, `0420${digest}`],
      );
    }
  }

  test("shows its proof to acme-tls/1 alone, which needs no client certificate and gets no HTTP", async () => {
    await assertProof();
    const socket = await connectTls(server.port(), { servername: "members.test", maxVersion: "TLSv1.2", ...VALIDATOR });
    const session = socket.getSession();
    assert.equal(socket.alpnProtocol, "acme-tls/1");
    assert.equal(await new RawClient(socket).send("GET /hello HTTP/1.1\r\nhost: members.test\r\n\r\n").closed(), "");

    const ordinary = { servername: "members.test", maxVersion: "TLSv1.2" };
    for (const more of [{ session }, { ALPNProtocols: ["acme-tls/1", "http/1.1"] }])
      await assert.rejects(connectTls(server.port(), { ...ordinary, ...more }), /handshake failure/);
    await assert.rejects(servedChain(server, "else.test", VALIDATOR), /unrecognized name/);
  });

  test("has its proof in the workers that a reload starts", async () => {
    await server.reload();
    await assertProof();
  });

  test("is taken up after the death of keymgr and of the acme process, with the same key", async () => {
    await download.reached;
    for (const role of ["keymgr", "acme"]) {
      challenge = hold(ca, "members.test", "challenge");
      download = hold(ca, "resumed.test", "certificate");
      process.kill(server.children(role)[0], "SIGKILL");
      await server.waitForLog(new RegExp(`^${role} was killed by SIGKILL; restarting`));
      await Promise.all([assertProof(), download.reached]);
    }
    challenge.release();
    download.release();
    for (const name of names) {
      await whenServing(server, name);
      assert.deepEqual([ca.seen("new-order", name).length, ca.seen("finalize", name).length], [1, 1]);
    }
    await assert.rejects(servedChain(server, "members.test", VALIDATOR), /unrecognized name/);
  });

  test("by http-01 is answered ahead of a domain's routes, at its token alone, also where no server has TLS", async () => {
    challenge = hold(ca, "plain.test", "challenge");
    const config = acmeSite(ca, ["plain.test"], { global: "acme_challenge http-01" });
    server.write({ "redoubt.conf": config.replace("server main {", "$&\ntls no") });
    await server.reload();
    const request = await challenge.reached;
    const path = `/.well-known/acme-challenge/${request.order.token}`;
    const visit = (target, method) => server.request(target, { method, headers: { host: "plain.test" } });
    assert.equal((await visit(path)).text, keyAuthorizationOf(request));
    assert.deepEqual([(await visit(`${path}x`)).status, (await visit(path, "POST")).status], [404, 404]);
    challenge.release();
    await server.waitForLog(/^got a certificate for plain.test/);
    assert.ok(existsSync(stored(server, "plain.test", "fullchain.pem")));
    assert.equal((await visit(path)).status, 404);
  });

  test("and the acme process ends once no domain needs it", async () => {
    server.write({ "redoubt.conf": acmeSite(ca, ["plain.test"]).replace("acme yes", "acme no") });
    await server.reload();
    await until(() => server.children("acme").length === 0, "the acme process to end");
  });
});

test("a store that cannot be written is reported before the CA hears anything", async (t) => {
  const ca = await MockCa.start(t);
  const directory = makeDirectory();
  const store = join(directory, ".keymgr");
  mkdirSync(store, { mode: 0o500 });
  giveTo(65002, store);
  const server = await startAcmeServer(t, ca, ["a.test"], { directory });
  await server.waitForLog(/^cannot order a certificate for a.test: keymgr cannot use certificates .*permission denied/);
  assert.deepEqual(ca.requests, []);

  chmodSync(store, 0o700);
  await server.reloadCertificates();
  await whenServing(server, "a.test");
});

test("a store that cannot be made is reported, and the server serves without ordering", async (t) => {
  const ca = await MockCa.start(t);
  const directory = makeDirectory();
  symlinkSync("unmounted", join(directory, ".keymgr"));
  const server = await startAcmeServer(t, ca, ["a.test"], { directory });
  await server.waitForLog(/^no certificate is ordered, because .*\.keymgr cannot be made/);
  await assert.rejects(servedChain(server, "a.test"), /unrecognized name/);
  assert.deepEqual([server.children("acme"), ca.requests], [[], []]);
});

test("a directory that Kore wrote is used as it is, with its RSA keys", async (t) => {
  const ca = await MockCa.start(t);
  const { key: accountKey } = await makeCertificate({ type: "rsa" });
  const kept = await ca.stored("kept.test", { type: "rsa", store: "keys" });
  const due = await ca.stored("due.test", { type: "rsa", store: "keys", ...DUE });
  const directory = makeDirectory({ ...kept, ...due, "keys/account-key.pem": accountKey });
  giveTo(65002, join(directory, "keys"));
  const global = "privsep keymgr {\n root keys\n }";
  const server = await startAcmeServer(t, ca, ["kept.test", "due.test"], { directory, global });
  assert.equal(await serialOf(server, "kept.test"), serialIn(kept));
  await whenServing(server, "due.test");
  assert.deepEqual(
    ca.seen("new-order").map(({ name }) => name),
    ["due.test"],
  );
  assert.deepEqual(ca.seen("new-order")[0].jwk, createPublicKey(accountKey).export({ format: "jwk" }));
  for (const [name, content] of Object.entries(kept)) assert.equal(readFileSync(server.path(name), "utf8"), content);
});

test("in a root that is not keymgr's, the parent prepares what it needs", needsRoot, async (t) => {
  const ca = await MockCa.start(t);
  const directory = makeDirectory({ "keys/notes.txt": "", "jail/notes.txt": "" });
  const global = "privsep keymgr {\n root keys\n }\nprivsep acme {\n root jail\n runas 65010\n }";
  const server = await startAcmeServer(t, ca, ["a.test"], { directory, global });
  await whenServing(server, "a.test");
  const { uid, mode, size } = statSync(server.path("keys/account-key.pem"));
  assert.deepEqual([uid, mode & 0o777, size > 0, statSync(server.path("keys")).uid], [65002, 0o600, true, 0]);
  const [acme] = server.children("acme");
  assert.deepEqual(
    [readlinkSync(`/proc/${acme}/root`), statusOf(acme).Uid.split("\t")[0]],
    [server.path("jail"), "65010"],
  );
});
