// stores/0.1.0.json has the files that release 0.1.0 wrote for four domains, with the mock CA's address and the
// acme_ca of that run. Its keys protect nothing.
import assert from "node:assert/strict";
import { createPublicKey, hash, X509Certificate } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { before, describe, test } from "node:test";
import { acmeSite, servedChain, startAcmeServer, whenFailed, whenServing } from "../support/acme.ts";
import { MockCa } from "../support/mock-ca.ts";
import { suiteScope } from "../support/server.ts";
import released from "../support/stores/0.1.0.json" with { type: "json" };

const NAMES = ["issued.test", "limited.test", "unfinished.test"];
const EMAIL = "ops@issued.test";
const spkiOf = (key) => createPublicKey(key).export({ type: "spki", format: "der" });

/** As 0.1.0 computes it. */
function basisOf(name, origin, acmeCa) {
  const chain = released.files[`certificates/${name}/fullchain.pem`];
  const facts = [`${origin}/directory`, EMAIL, null, "tls-alpn-01", "p256", null, [acmeCa.trim()], chain];
  return hash("sha256", JSON.stringify(facts), "base64url");
}

describe("a store that 0.1.0 wrote", () => {
  const scope = suiteScope();
  const notBefore = new Date(Date.now() + 86_400_000).toISOString();
  const files = { ...released.files };
  const jwk = createPublicKey(files["account-key.pem"]).export({ format: "jwk" });
  let ca;
  let server;

  before(async () => {
    ca = await MockCa.start(scope);
    ca.ca = ca.ca.replaceAll("\n", "\r\n");
    const { crv, kty, x, y } = jwk;
    const account = `${ca.origin}/account/${hash("sha256", JSON.stringify({ crv, kty, x, y }))}`;
    ca.accounts.set(account, { jwk, contact: [`mailto:${EMAIL}`] });
    // Only what names the CA of that run, and the end of a back-off, are brought up to date.
    for (const name of NAMES) {
      const path = `certificates/${name}/renewal.json`;
      const state = JSON.parse(files[path].replaceAll(released.origin, ca.origin));
      assert.equal(state.basis, basisOf(name, released.origin, released.acmeCa));
      const times = name === "limited.test" ? { notBefore } : {};
      files[path] = JSON.stringify({ ...state, ...times, basis: basisOf(name, ca.origin, ca.ca) });
    }
    server = await startAcmeServer(scope, ca, NAMES, {
      global: `acme_email ${EMAIL}\ndomain own.test {\n attach main\n}`,
      files: Object.fromEntries(Object.entries(files).map(([path, content]) => [`.keymgr/${path}`, content])),
    });
  });

  test("serves its certificate, and orders no other", async () => {
    await server.waitForLog(/^the certificate of issued.test expires at/);
    const [leaf] = await servedChain(server, "issued.test");
    assert.deepEqual(leaf.raw, new X509Certificate(files["certificates/issued.test/fullchain.pem"]).raw);
    assert.deepEqual(ca.seen("new-order", "issued.test"), []);
  });

  test("keeps its self-signed key", async () => {
    const [leaf] = await servedChain(server, "own.test");
    assert.deepEqual(spkiOf(leaf.toString()), spkiOf(files["self-signed/own.test/key.pem"]));
  });

  test("keeps its back-off", async () => {
    assert.match(await whenFailed(server, "limited.test"), new RegExp(`too many.* Attempt 2 is at ${notBefore}`));
    assert.deepEqual(ca.seen("new-order", "limited.test"), []);
  });

  test("asks after its unfinished order as the same account, and uses the key made for it", async () => {
    await whenServing(server, "unfinished.test");
    const { order } = JSON.parse(files["certificates/unfinished.test/renewal.json"]);
    const [first] = ca.seen("order");
    assert.deepEqual([`${ca.origin}/order/${first.id}`, first.jwk, ca.seen("new-account")], [order, jwk, []]);
    const [leaf] = await servedChain(server, "unfinished.test");
    assert.deepEqual(spkiOf(leaf.toString()), spkiOf(files["certificates/unfinished.test/next-key.pem"]));
  });

  test("has the other files as they were", () => {
    for (const path of Object.keys(files).filter((each) => !/unfinished|own.test\/fullchain/.test(each))) {
      assert.equal(readFileSync(server.path(`.keymgr/${path}`), "utf8"), files[path], path);
    }
  });

  test("remembers its certificate's CA without renewal.json", async (t) => {
    const other = await MockCa.start(t);
    const since = server.logs.length;
    rmSync(server.path(".keymgr/certificates/issued.test/renewal.json"));
    server.write({ "redoubt.conf": acmeSite(other, ["issued.test"]), "ca.pem": other.ca });
    await server.reload();
    await whenServing(server, "issued.test", since);
    await servedChain(server, "issued.test", { ca: other.root.cert });
  });
});
