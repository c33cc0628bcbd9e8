// dns-01 against BIND and Pebble. Pebble's resolver asks the secondary, which has a change only once the test notifies it.
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { before, describe, test } from "node:test";
import { acmeSite, whenFailed, whenServing } from "../support/acme.ts";
import { makeNetwork, makeTsigKey, needsBind, startBind, zoneFile } from "../support/bind.ts";
import { needsPebble, startPebble } from "../support/pebble.ts";
import { probeApp } from "../support/probes.ts";
import { memoryHolds } from "../support/processes.ts";
import { startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const PRIMARY = "127.0.53.1";
const SECONDARY = "127.0.53.2";
const RESOLVER = "127.0.53.3";
const NAME_SERVERS = ["ns1.shop.test", "ns2.shop.test"];

describe("dns-01", { ...needsBind, ...needsPebble }, () => {
  const scope = suiteScope();
  let network;
  let key;
  let strongKey;
  let primary;
  let pebble;
  let server;

  const notify = (zone) => network.run("dig", `@${SECONDARY}`, "+opcode=notify", "+aa", "+norecurse", zone, "SOA");
  const valuesOf = async (name) =>
    (await network.run("dig", `@${PRIMARY}`, "+short", name, "TXT")).split("\n").filter((line) => line.startsWith('"'));
  const visit = (name, path = "/hello", ...more) => {
    const authority = `${name}:${server.port()}`;
    const verified = ["--cacert", pebble.rootFile, "--noproxy", "*", "--resolve", `${authority}:127.0.0.1`];
    return network.run("curl", "--silent", "--show-error", ...verified, ...more, `https://${authority}${path}`);
  };
  const configFor = (names, global = "", lines = {}) =>
    acmeSite(pebble, names, {
      lines,
      global: `acme_challenge dns-01\nacme_dns_server ${PRIMARY}\nacme_dns_key acme.tsig\n${global}`,
    });
  async function reloadWith(...settings) {
    const since = server.logs.length;
    server.write({ "redoubt.conf": configFor(...settings) });
    await server.reload();
    return since;
  }

  before(async () => {
    network = await makeNetwork(scope, [PRIMARY, SECONDARY, RESOLVER]);
    key = makeTsigKey("redoubt");
    const grants = (names) => names.map((name) => `grant redoubt name ${name}. TXT; grant strong name ${name}. TXT;`);
    const own = ["shop.test", "moved.shop.test", "late.shop.test", "sha512.shop.test", "died.shop.test"];
    const allowed = [...own.map((name) => `_acme-challenge.${name}`), "customers.shop.test"];
    const records = `ns1 A ${PRIMARY}\nns2 A ${SECONDARY}\n@ A 127.0.0.1\n* CNAME shop.test.
      \n_acme-challenge.moved CNAME elsewhere.shop.test.`;
    strongKey = makeTsigKey("strong", "hmac-sha512");
    primary = await startBind(
      scope,
      network,
      PRIMARY,
      `${key}${strongKey} zone "shop.test" { type primary; file "shop"; update-policy { ${grants(allowed).join(" ")} }; };
       zone "removed.test" { type primary; file "removed"; allow-update { key redoubt; }; };`,
      { files: { shop: zoneFile(NAME_SERVERS, records), removed: zoneFile(NAME_SERVERS) } },
    );
    const secondary = await startBind(
      scope,
      network,
      SECONDARY,
      `zone "shop.test" { type secondary; primaries { ${PRIMARY}; }; };
       zone "removed.test" { type secondary; primaries { ${PRIMARY}; }; };
       zone "customer.test" { type primary; file "customer"; };`,
      { files: { customer: zoneFile(["ns2.shop.test"], "_acme-challenge CNAME customers.shop.test.") } },
    );
    await until(() => secondary.output.match(/Transfer completed/g)?.length >= 2, "the first transfers");
    await startBind(scope, network, RESOLVER, "", { forwarder: SECONDARY });
    pebble = await startPebble(scope, { inside: network.inside, validationPort: 1, resolver: `${RESOLVER}:53` });
    server = await startServer(scope, {
      wrapper: network.inside,
      app: probeApp,
      config: configFor(["shop.test", "*.shop.test"]),
      files: { "ca.pem": pebble.ca, "acme.tsig": key },
    });
  });

  /** Resolves once the name is served, with the secondary kept up to date meanwhile. */
  async function propagate(name, since, zone = "shop.test") {
    let isServed = false;
    const serving = whenServing(server, name, since).finally(() => {
      isServed = true;
    });
    await Promise.all([serving, until(() => isServed || notify(zone).then(() => false), name)]);
  }

  test("a name and its wildcard wait for the zone's last name server, with both values in one record", async () => {
    const waiting = /^waiting for the TXT record _acme-challenge.shop.test to reach ns2.shop.test \(not there yet\)$/;
    await until(
      () => server.logs.filter(({ msg }) => waiting.test(msg)).length === 2,
      () => `both to wait:\n${server.transcript}`,
    );
    assert.equal((await valuesOf("_acme-challenge.shop.test")).length, 2);
    assert.equal(pebble.count(/POST \/chalZ/), 0);
    for (const name of ["shop.test", "*.shop.test"]) await propagate(name);
    for (const name of ["shop.test", "anything.shop.test"]) assert.equal(await visit(name), "hello");
    assert.ok(pebble.count(/POST \/chalZ/) > 0);
  });

  test("the records are removed, nothing was denied, and the store has no star in a name", async () => {
    assert.deepEqual(await valuesOf("_acme-challenge.shop.test"), []);
    assert.deepEqual(
      server.logs.filter(({ level }) => level >= 40),
      [],
    );
    assert.ok(readdirSync(server.path(".keymgr/certificates/_.shop.test")).includes("fullchain.pem"));
  });

  test("only keymgr has the secret, and workers cannot read its file", async () => {
    const secret = /secret "(.*)"/.exec(key)[1];
    const holds = (pid) => memoryHolds(pid, [Buffer.from(secret), Buffer.from(secret, "base64")]);
    assert.deepEqual([server.pid, ...server.children()].filter(holds), server.children("keymgr"));
    const read = (file) => visit("shop.test", "/attempt", "--data-binary", `fs.readFileSync("${file}").length`);
    assert.deepEqual(JSON.parse(await read("acme.tsig")), { error: "EACCES" });
    assert.equal(JSON.parse(await read("app.ts")).error, undefined);
  });

  test("a zone that takes no updates delegates by CNAME", async () => {
    const since = await reloadWith(["*.customer.test"]);
    assert.match(await whenFailed(server, "*.customer.test", since), /it has no zone for that name; make .* a CNAME/);
    const lines = { "*.customer.test": "acme_dns_alias customers.shop.test" };
    await propagate("*.customer.test", await reloadWith(["*.customer.test"], "", lines));
    assert.equal(await visit("www.customer.test"), "hello");
    assert.deepEqual(await valuesOf("customers.shop.test"), []);
  });

  test("each mistake is named, with what to do", async () => {
    const expected = {
      "forbidden.shop.test": /it says REFUSED; let the key in acme_dns_key update/,
      "moved.shop.test": /it is a CNAME, so the update was ignored; write "acme_dns_alias elsewhere.shop.test"/,
      "late.shop.test": /after 1 s, .* has not reached ns2.shop.test \(not there yet\); raise acme_dns_timeout/,
    };
    const since = await reloadWith(Object.keys(expected), "acme_dns_timeout 1s");
    for (const [name, reason] of Object.entries(expected)) assert.match(await whenFailed(server, name, since), reason);
  });

  test("acme_dns_check replaces the zone's servers, and the CA's refusal then points at the CNAME", async () => {
    const global = `acme_dns_check ${PRIMARY} 53\nacme_dns_alias customers.shop.test`;
    const since = await reloadWith(["astray.customer.test"], global);
    assert.match(
      await whenFailed(server, "astray.customer.test", since),
      /the CA says: .*; check that _acme-challenge.astray.customer.test is a CNAME to customers.shop.test/,
    );
    assert.deepEqual(await valuesOf("customers.shop.test"), []);
  });

  test("a wrong key is named, a malformed one fails the reload unquoted, and the one-line form works", async () => {
    const name = "sha512.shop.test";
    const secret = /secret "(.*)"/.exec(strongKey)[1];
    server.write({
      "wrong.tsig": makeTsigKey("redoubt"),
      "unknown.tsig": makeTsigKey("stranger"),
      "bare.tsig": secret,
      "strong.tsig": `hmac-sha512:strong:${secret}\n`,
    });
    const failureWith = async (file) => whenFailed(server, name, await reloadWith([name], `acme_dns_key ${file}`));
    assert.match(await failureWith("wrong.tsig"), /BADSIG; the secret in acme_dns_key is not the server's/);
    assert.match(await failureWith("unknown.tsig"), /BADKEY; the server has no key/);
    await assert.rejects(failureWith("bare.tsig"), /redoubt.conf:\d+: .*bare.tsig must hold one TSIG key/);
    await propagate(name, await reloadWith([name], "acme_dns_key strong.tsig"));
    assert.ok(!JSON.stringify(server.logs).includes(secret));
    assert.match(primary.output, /key strong: updating zone/);
  });

  test("an order whose acme process dies is finished by the next, which leaves no record", async () => {
    const name = "died.shop.test";
    const since = await reloadWith([name]);
    await server.waitForLog(/^waiting for the TXT record _acme-challenge.died/, since);
    const orders = pebble.count(/Added order/);
    process.kill(server.children("acme")[0], "SIGKILL");
    await propagate(name, since);
    assert.deepEqual([await valuesOf(`_acme-challenge.${name}`), pebble.count(/Added order/)], [[], orders]);
  });

  test("a name that is removed during its order is refused nothing, and finishes that order if it comes back", async () => {
    // In a zone of its own, which no late notification from another test brings up to date.
    const name = "removed.test";
    const since = await reloadWith(["shop.test", name]);
    await server.waitForLog(/^waiting for the TXT record _acme-challenge.removed/, since);
    const orders = pebble.count(/Added order/);
    await reloadWith(["shop.test"]);
    await propagate(name, await reloadWith(["shop.test", name]), name);
    assert.deepEqual([await valuesOf(`_acme-challenge.${name}`), pebble.count(/Added order/)], [[], orders]);
    assert.deepEqual(
      server.logs.slice(since).filter(({ level }) => level >= 40),
      [],
    );
  });
});
