import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { acmeSite, servedChain, startAcmeServer, whenFailed, whenServing } from "../support/acme.ts";
import { makeCertificate, secretBytesOf } from "../support/certificates.ts";
import { applyLoad, curl } from "../support/client.ts";
import { needsPebble, startPebble, startRelay } from "../support/pebble.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { attempt } from "../support/probes.ts";
import { memoryHolds, statusOf, threadsOf } from "../support/processes.ts";
import { startExample, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

function curlVerified(pebble, server, name, path = "/hello") {
  const authority = `${name}:${server.port()}`;
  return curl("--cacert", pebble.rootFile, "--resolve", `${authority}:127.0.0.1`, `https://${authority}${path}`);
}

/** Pebble validates against the named `listener` of whichever server `site.starting` resolves with. */
async function pebbleFor(t, site, { listener, config } = {}) {
  const validationPort = await startRelay(t, async () => (await site.starting).port(listener));
  return startPebble(t, { validationPort, config });
}

describe("twenty domains by tls-alpn-01, and one that fails", needsPebble, () => {
  const scope = suiteScope();
  const names = Array.from({ length: 20 }, (_, index) => `site${index}.test`);
  const all = ["astray.test", "members.test", ...names];
  const options = {
    global: "workers 2\nacme_email ops@site0.test",
    lines: { "members.test": "client_verify clients.pem" },
  };
  const site = {};
  let pebble;
  let server;
  let client;
  let startedAt;

  before(async () => {
    pebble = await pebbleFor(scope, site);
    await pebble.resolve("astray.test", "127.0.0.2");
    const issuer = await makeCertificate({ name: "clients", ca: true });
    client = await makeCertificate({ name: "member", issuer });
    startedAt = Date.now();
    site.starting = startAcmeServer(scope, pebble, all, { ...options, files: { "clients.pem": issuer.cert } });
    server = await site.starting;
  });

  test("all twenty are issued within a minute, to one account, and curl verifies each", async () => {
    for (const name of names) assert.ok((await whenServing(server, name)).time - startedAt < 60_000);
    for (const name of names) assert.equal(await curlVerified(pebble, server, name), "hello");
    assert.equal(server.logs.filter(({ msg }) => msg.startsWith("registered the account")).length, 1);
  });

  test("every worker serves them, with no reload", async () => {
    const seen = new Set();
    const ask = () => server.request("/who", { ca: pebble.root, headers: { host: "site7.test" } });
    await until(async () => seen.add((await ask()).json().id).size === 2, "both workers");
    assert.equal(server.logs.filter(({ listeners }) => listeners).length, 1);
  });

  test("the failure is logged with the CA's reason and what to do, and its handshakes are refused", async () => {
    assert.match(
      await whenFailed(server, "astray.test"),
      /the CA says: Failed to connect to 127.0.0.2.*; check that port 443 of every address of astray.test leads here.*Attempt 2 is at/,
    );
    await assert.rejects(servedChain(server, "astray.test"), /unrecognized name/);
    await server.waitForLog(/refused a handshake for "astray.test": it has no certificate yet/);
  });

  test("a domain that wants client certificates gets its own, and goes on wanting them", async () => {
    await whenServing(server, "members.test");
    const visit = (more) => server.request("/hello", { ca: pebble.root, headers: { host: "members.test" }, ...more });
    assert.equal((await visit({ cert: client.cert, key: client.key })).text, "hello");
    await assert.rejects(visit(), /certificate required/);
  });

  test("the store has Kore's layout and P-256 keys, is private, and is closed to workers", async () => {
    await server.waitForLog(/^got a certificate for site0.test/);
    const directory = "certificates/site0.test";
    const modeOf = (name) => statSync(server.path(`.keymgr/${name}`)).mode & 0o777;
    assert.deepEqual(readdirSync(server.path(`.keymgr/${directory}`)), [
      "fullchain.pem",
      "issuer.json",
      "key.pem",
      "renewal.json",
    ]);
    assert.equal(modeOf(directory), 0o700);
    for (const name of ["account-key.pem", `${directory}/key.pem`, `${directory}/fullchain.pem`]) {
      assert.equal(modeOf(name), 0o600);
      const code = `fs.readFileSync("${server.path(`.keymgr/${name}`)}")`;
      assert.deepEqual(await attempt(server, code, { headers: { host: "site0.test" } }), { error: "EACCES" });
    }
    const [leaf] = await servedChain(server, "site0.test");
    assert.equal(leaf.publicKey.asymmetricKeyDetails.namedCurve, "prime256v1");
  });

  test("the acme process is filtered, and nothing that it or keymgr did was denied", () => {
    for (const { Seccomp, NoNewPrivs } of threadsOf(server.children("acme")[0]))
      assert.deepEqual([Seccomp, NoNewPrivs], ["2", "1"]);
    assert.deepEqual(
      server.logs.filter(({ syscall, process }) => syscall && !process.startsWith("worker")),
      [],
    );
  });

  test("the acme process has its own user and root, and no private key in its memory", needsRoot, () => {
    const [acme] = server.children("acme");
    const others = [server.pid, ...server.children()].filter((pid) => pid !== acme);
    assert.ok(others.every((pid) => statusOf(pid).Uid !== statusOf(acme).Uid));
    assert.match(readlinkSync(`/proc/${acme}/root`), /dist\/processes\/acme$/);
    const secretsIn = (name) => secretBytesOf(readFileSync(server.path(`.keymgr/${name}`), "utf8"));
    const files = ["account-key.pem", ...names.slice(-3).map((name) => `certificates/${name}/key.pem`)];
    assert.equal(memoryHolds(acme, files.flatMap(secretsIn)), false);
    for (const name of files.slice(0, 2)) assert.ok(memoryHolds(server.children("keymgr")[0], secretsIn(name)));
  });

  test("a domain that SIGHUP adds is ordered, and nothing else is", async () => {
    const orders = pebble.count(/Added order/);
    assert.equal(orders, all.length);
    server.write({ "redoubt.conf": acmeSite(pebble, [...all, "added.test"], options) });
    await server.reload();
    await whenServing(server, "added.test");
    assert.equal(await curlVerified(pebble, server, "added.test"), "hello");
    assert.equal(pebble.count(/Added order/), orders + 1);
  });

  test("a restart serves at once, orders nothing again, and keeps the failing domain's back-off", async () => {
    const failure = await whenFailed(server, "astray.test");
    const orders = pebble.count(/Added order/);
    assert.equal((await server.stop()).status, 0);
    site.starting = startAcmeServer(scope, pebble, all, { ...options, directory: server.directory });
    server = await site.starting;
    assert.equal(await curlVerified(pebble, server, "site19.test"), "hello");
    // On a machine so slow that the back-off has run out, the second attempt is due.
    const isSecondAttempt = (await whenFailed(server, "astray.test")) !== failure;
    assert.ok(!isSecondAttempt || Date.now() > Date.parse(failure.split(" ").at(-1)));
    for (const name of names) await server.waitForLog(new RegExp(`^the certificate of ${name} expires at`));
    assert.equal(pebble.count(/Added order/), orders + Number(isSecondAttempt));
  });
});

test(
  "http-01 gets an RSA certificate for an external account, whose secret only keymgr sees",
  needsPebble,
  async (t) => {
    const site = {};
    const secret = randomBytes(48).toString("base64url");
    const config = { externalAccountBindingRequired: true, externalAccountMACKeys: { customer: secret } };
    const pebble = await pebbleFor(t, site, { listener: "plain", config });
    const global = `acme_challenge http-01
    acme_key_type rsa
    server plain {\n bind 127.0.0.1 0\n tls no\n }
    domain * {\n attach plain\n }`;
    site.starting = startAcmeServer(t, pebble, ["shop.test"], { global, files: { "eab.txt": `${secret}\n` } });
    const server = await site.starting;
    assert.match(await whenFailed(server, "shop.test"), /\(externalAccountRequired\); add acme_external_account/);

    const corrected = `${global}\nacme_external_account customer eab.txt`;
    server.write({ "redoubt.conf": acmeSite(pebble, ["shop.test"], { global: corrected }) });
    await server.reload();
    await whenServing(server, "shop.test");
    assert.equal(await curlVerified(pebble, server, "shop.test"), "hello");
    assert.equal((await servedChain(server, "shop.test"))[0].publicKey.asymmetricKeyType, "rsa");
    const read = await attempt(server, `fs.readFileSync("eab.txt")`, { headers: { host: "shop.test" } });
    assert.deepEqual(read, { error: "EACCES" });

    await t.test("by a scan of every process's memory", needsRoot, async () => {
      await until(() => server.children("worker").length === 1, "the old worker to end");
      const holds = (pid) => memoryHolds(pid, [Buffer.from(secret), Buffer.from(secret, "base64url")]);
      assert.deepEqual([server.pid, ...server.children()].filter(holds), server.children("keymgr"));
    });
  },
);

test("the example renews a short-lived certificate under load with no failed handshake", needsPebble, async (t) => {
  const site = {};
  const pebble = await pebbleFor(t, site, { config: { certificateValidityPeriod: 7 } });
  const edit = (config) => {
    assert.match(config, /^acme_provider /m);
    const local = `acme_provider ${pebble.provider}\nacme_ca ca.pem\nworkers 2`;
    return config.replace(/^acme_provider .*/m, local).replace("domain example.com", "domain brief.test");
  };
  site.starting = startExample(t, "acme", { edit, files: { "ca.pem": pebble.ca } });
  const server = await site.starting;
  await whenServing(server, "brief.test");
  assert.equal((await server.request("/", { headers: { host: "brief.test" } })).text, "Hello from brief.test\n");

  const workers = server.children("worker");
  const load = applyLoad(4, async () => {
    // Paced, so that the seconds until the renewal do not take all of the machine.
    await sleep(40);
    return (await servedChain(server, "brief.test"))[0];
  });
  await until(() => load.results.length > 0, "load");
  const isRenewed = ({ serialNumber }) => serialNumber !== load.results[0].serialNumber;
  await until(() => load.results.length > 20 && load.results.slice(-20).every(isRenewed), "the next certificate");
  const { results, failures } = await load();
  assert.deepEqual(failures, []);
  assert.ok(!results[0].publicKey.equals(results.at(-1).publicKey));
  assert.deepEqual(server.children("worker"), workers);
});
