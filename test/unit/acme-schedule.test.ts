import assert from "node:assert/strict";
import { generateKeyPairSync, X509Certificate } from "node:crypto";
import { test } from "node:test";
import { selfSignedCertificate } from "../../base/pki/x509.ts";
import { backOff, certificateId, DAY, HOUR, pauseAfterIssuance, renewalTime } from "../../processes/acme/schedule.ts";

const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
const lasting = (lifetime) =>
  new X509Certificate(selfSignedCertificate(privateKey, ["a.test"], new Date(0), new Date(lifetime)));

test("renewal is due with a third left, and seven days at the least of a long life", () => {
  const left = (lifetime) => lifetime - renewalTime(lasting(lifetime));
  assert.deepEqual([90 * DAY, 45 * DAY, 15 * DAY, 160 * HOUR, 6000].map(left), [
    30 * DAY,
    15 * DAY,
    7 * DAY,
    (160 * HOUR) / 3,
    2000,
  ]);
});

test("certificates spread over a window, and each keeps its moment", () => {
  const window = { start: 50 * DAY, end: 52 * DAY };
  const leaves = Array.from({ length: 60 }, () => lasting(90 * DAY));
  const times = leaves.map((leaf) => renewalTime(leaf, window));
  assert.deepEqual(new Set(times.map((time) => Math.floor(time / DAY))), new Set([50, 51]));
  assert.equal(renewalTime(leaves[0], window), times[0]);
});

test("a window that is too late is cut off", () => {
  const window = { start: 100 * DAY, end: 101 * DAY };
  assert.equal(renewalTime(lasting(90 * DAY), window), 83 * DAY);
  assert.equal(renewalTime(lasting(160 * HOUR), window), 144 * HOUR);
});

test("back-off allows under five attempts an hour, never gives up, and yields to Retry-After", () => {
  assert.ok(backOff(1) + backOff(2) + backOff(3) + backOff(4) > HOUR);
  assert.deepEqual([backOff(1000), backOff(1, DAY), backOff(1, 1000 * DAY)], [3 * HOUR, DAY, 7 * DAY]);
});

test("the pause after an issuance ends well before the certificate does", () => {
  assert.deepEqual([pauseAfterIssuance(lasting(90 * DAY), 0), pauseAfterIssuance(lasting(8000), 0)], [HOUR, 2000]);
});

test("a certificate that does not name its issuer's key has no identifier", () => {
  assert.equal(certificateId(lasting(DAY)), undefined);
});
