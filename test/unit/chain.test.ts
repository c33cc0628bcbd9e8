import assert from "node:assert/strict";
import { generateKeyPairSync, X509Certificate } from "node:crypto";
import { test } from "node:test";
import { chainFrom } from "../../base/pki/chain.ts";
import { authorityCertificate, issuedCertificate } from "../../base/pki/x509.ts";

const party = (name) => ({ name, key: generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey });
const period = [new Date(Date.now() - 60_000), new Date(Date.now() + 60_000)];

test("a CA of the issuer's name but with another key is no part of a chain", () => {
  const authorities = [party("CA"), party("CA")];
  const [namesake, issuer] = authorities.map((each) => new X509Certificate(authorityCertificate(each, ...period)));
  const leaf = new X509Certificate(issuedCertificate(party("shop.test"), authorities[1], ...period));
  assert.deepEqual(chainFrom(leaf, [namesake, issuer]).map(String), [leaf, issuer].map(String));
});
