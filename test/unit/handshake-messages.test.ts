import assert from "node:assert/strict";
import { test } from "node:test";
import {
  handshakeDigest,
  isCertificateVerify,
  isServerKeyExchange,
} from "../../processes/keymgr/handshake-messages.ts";

const verify = (side, hashLength) =>
  Buffer.concat([Buffer.from(`${" ".repeat(64)}TLS 1.3, ${side} CertificateVerify\0`), Buffer.alloc(hashLength)]);
const keyExchange = (parameters, pointLength, opening = []) =>
  Buffer.concat([
    Buffer.from(opening),
    Buffer.alloc(64 - opening.length, 7),
    Buffer.from(parameters),
    Buffer.alloc(pointLength, 4),
  ]);

test("only a server's CertificateVerify over a whole hash is signed", () => {
  assert.deepEqual(
    [32, 48, 0, 33, 200].map((length) => isCertificateVerify(verify("server", length))),
    [true, true, false, false, false],
  );
  assert.equal(isCertificateVerify(verify("client", 32)), false);
});

test("only a key exchange on a known curve, with nothing behind its point, is signed", () => {
  assert.equal(isServerKeyExchange(keyExchange([3, 0, 29, 32], 32)), true);
  assert.equal(isServerKeyExchange(keyExchange([3, 0, 23, 65], 65)), true);
  for (const message of [
    keyExchange([3, 0, 29, 32], 33),
    keyExchange([3, 0, 29, 33], 33),
    keyExchange([3, 0, 99, 32], 32),
    keyExchange([1, 0, 29, 32], 32),
    Buffer.alloc(0),
  ]) {
    assert.equal(isServerKeyExchange(message), false);
  }
});

test("a certificate request or a certificate dressed as a key exchange is not", () => {
  for (const opening of [
    [0x30, 0x81, 198, 0x02, 1, 0],
    [0x30, 0x82, 0, 197, 0x02, 1, 0],
    [0x30, 0x81, 198, 0xa0, 3],
  ]) {
    assert.equal(isServerKeyExchange(keyExchange([3, 0, 25, 133], 133, opening)), false);
  }
  assert.equal(isServerKeyExchange(keyExchange([3, 0, 25, 133], 133, [0x30, 0x81, 197, 0x02, 1, 0])), true);
});

test("only SHA-2 is signed with", () => {
  assert.deepEqual(["SHA2-256", "SHA384", "SHA1", "MD5"].map(handshakeDigest), [
    "sha256",
    "sha384",
    undefined,
    undefined,
  ]);
});
