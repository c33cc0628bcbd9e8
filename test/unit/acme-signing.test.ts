import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { existsSync } from "node:fs";
import { test } from "node:test";
import { sendLogTo } from "../../base/log.ts";
import { certificateRequest } from "../../base/pki/x509.ts";
import { AcmeService } from "../../processes/keymgr/acme-service.ts";
import { ManagedCertificates } from "../../processes/keymgr/managed-certificates.ts";
import { makeDirectory } from "../support/server.ts";

const CA = "https://ca.test";
const account = `${CA}/account/1`;
const dns = (value) => ({ type: "dns", value });

process.chdir(makeDirectory());
sendLogTo(() => {});
const service = new AcmeService(new ManagedCertificates(), () => {});
const settings = {
  provider: `${CA}/directory`,
  email: "ops@a.test",
  challenge: "http-01",
  keyType: "p256",
  dnsTimeout: 1,
};
service.configure({ names: ["a.test", "b.test", "unlocked.test"], settings });
const { signRequest, lockOrder, prepareOrder, saveRenewal, readRenewal, proveControl, storeChain } = service.dispatcher;
for (const name of ["a.test", "b.test"]) await lockOrder({ name });
const csr = await prepareOrder({ name: "a.test" });

const sign = (payload, more) => signRequest({ url: `${CA}/step`, nonce: "n0nce", account, payload, ...more });

test("keymgr signs each step of an order", () => {
  const withKey = { account: undefined };
  for (const [payload, more] of [
    [{ onlyReturnExisting: true }, withKey],
    [{ termsOfServiceAgreed: true, contact: ["mailto:ops@a.test"] }, withKey],
    [{ contact: ["mailto:ops@a.test"] }],
    [{ identifiers: [dns("b.test")], replaces: "abc.def" }],
    [{}],
    [{ csr }],
    [undefined, { url: `${CA}:443/order` }],
  ]) {
    assert.equal(Buffer.from(sign(payload, more).payload, "base64url").toString(), JSON.stringify(payload) ?? "");
  }
});

const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
for (const [what, [payload, more]] of Object.entries({
  "a finalization with a foreign key": [{ csr: certificateRequest(privateKey, "a.test").toString("base64url") }],
  "an order for another name": [{ identifiers: [dns("c.test")] }],
  "an order with a second name": [{ identifiers: [dns("a.test"), dns("c.test")] }],
  "an order for an address": [{ identifiers: [{ type: "ip", value: "a.test" }] }],
  "an order with another profile": [{ identifiers: [dns("a.test")], profile: "brief" }],
  "an order with a lifetime": [{ identifiers: [dns("a.test")], notAfter: "2030-01-01T00:00:00Z" }],
  "a key change": [{ protected: "e30", payload: "e30", signature: "AA" }],
  "the inner half of a key change": [{ account, oldKey: {} }, { account: undefined }],
  "a revocation": [{ certificate: "AA" }],
  "a deactivation": [{ status: "deactivated" }],
  "a deactivation beside a contact": [{ contact: ["mailto:ops@a.test"], status: "deactivated" }],
  "a pre-authorization": [{ identifier: dns("a.test") }],
  "another contact": [{ contact: ["mailto:else@c.test"] }],
  "another external account": [{ termsOfServiceAgreed: true, externalAccountBinding: {} }, { account: undefined }],
  "a bound look-up with no external account": [
    { onlyReturnExisting: true, externalAccountBinding: true },
    { account: undefined },
  ],
  "a fetch without the account": [undefined, { account: undefined }],
  text: ["text"],
  "a malformed nonce": [{}, { nonce: '"' }],
  "another account's server": [{}, { account: "https://else.test/account/1" }],
  ...Object.fromEntries(
    [`${CA}.else.test/`, `${CA}@else.test/`, `${CA}:8443/`, "http://ca.test/"].map((url) => [url, [{}, { url }]]),
  ),
})) {
  test(`keymgr does not sign ${what}`, () => assert.throws(() => sign(payload, more), /keymgr refused to sign/));
}

test("a name that is not configured reaches neither the store nor the workers", () => {
  for (const handler of [lockOrder, prepareOrder, saveRenewal, readRenewal, proveControl, storeChain])
    assert.throws(() => handler({ name: "../c.test", state: {}, token: "t", chain: "" }), /a name that has no acme/);
  assert.ok(!existsSync("c.test"));
});

test("without a name's lock, nothing is ordered and nothing is stored", async () => {
  const name = "unlocked.test";
  assert.throws(() => sign({ identifiers: [dns(name)] }), /does not hold the lock/);
  for (const handler of [prepareOrder, proveControl, storeChain])
    assert.throws(() => handler({ name, token: "t", chain: "" }), /does not hold the lock/);
  assert.equal(await saveRenewal({ name, state: { version: 1, basis: "", failures: 0 } }), false);
  assert.ok(!existsSync(`certificates/${name}`));
});

test("the request for a name that has been removed is no longer signed", () => {
  service.configure({ names: ["b.test"], settings });
  assert.throws(() => sign({ csr }), /keymgr refused to sign/);
});
