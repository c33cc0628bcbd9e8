// What keymgr agrees to sign, against statements of the rules that share no code with its own.
import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { approveRequest } from "../../processes/keymgr/acme-requests.ts";
import { isCertificateVerify, isServerKeyExchange } from "../../processes/keymgr/handshake-messages.ts";
import { edits, fuzz, mutate } from "../support/fuzz.ts";

const VERIFY_PREFIX = Buffer.from(`${" ".repeat(64)}TLS 1.3, server CertificateVerify\0`);
const VERIFY = new RegExp(`^${VERIFY_PREFIX.toString("hex")}(.{64}|.{96})$`);
const KEY_EXCHANGE = /^.{128}0300(174104.{128}|186104.{192}|198504.{264}|1d20.{64}|1e38.{112})$/;
const CURVES = [
  [23, 65],
  [24, 97],
  [25, 133],
  [29, 32],
  [30, 56],
];

const bytes = (length) => fc.uint8Array({ minLength: length, maxLength: length });
const keyExchange = fc
  .tuple(bytes(64), fc.constantFrom(...CURVES), bytes(132))
  .map(([randoms, [curve, length], point]) =>
    Buffer.from([...randoms, 3, 0, curve, length, 4, ...point.slice(0, length - 1)]),
  );
const verify = fc.oneof(bytes(32), bytes(48)).map((digest) => Buffer.concat([VERIFY_PREFIX, digest]));

test("a damaged handshake message is signed only if it still is one", () =>
  fuzz(
    300,
    fc.property(fc.oneof(keyExchange, verify), edits([], 2), (original, changes) => {
      const message = mutate(original, changes);
      assert.equal(isCertificateVerify(message), VERIFY.test(message.toString("hex")));
      // One that opens a SEQUENCE is the next test's.
      if (message[0] !== 0x30) assert.equal(isServerKeyExchange(message), KEY_EXCHANGE.test(message.toString("hex")));
    }),
  ));

test("no key exchange is signed that opens as a certificate, a request or a CRL, however its length is written", () => {
  const opening = fc.oneof(
    fc.integer({ min: 1, max: 21 }).map((length) => [0x02, length]),
    fc.constant([0xa0, 3]),
  );
  fuzz(
    200,
    fc.property(keyExchange, fc.nat(4), opening, (original, lengthBytes, first) => {
      const length = original.length - 2 - lengthBytes;
      fc.pre(lengthBytes > 0 || length < 0x80);
      const padding = lengthBytes > 0 ? [0x80 + lengthBytes, ...Array(lengthBytes - 1).fill(0)] : [];
      const message = Buffer.from(original);
      message.set([0x30, ...padding, length, ...first]);
      assert.equal(isServerKeyExchange(message), false);
    }),
  );
});

const CA = "https://ca.test";
const acmeConfig = { names: ["a.test"], settings: { provider: `${CA}/directory`, email: "ops@a.test" } };
const contact = ["mailto:ops@a.test"];
const identifiers = [{ type: "dns", value: "a.test" }];
const PAYLOADS = [
  { onlyReturnExisting: true },
  { termsOfServiceAgreed: true },
  { termsOfServiceAgreed: true, contact },
  { contact },
  { identifiers },
  { csr: "ours" },
  {},
];
const PERMITTED = [undefined, ...PAYLOADS].map((payload) => JSON.stringify(payload));

const field = fc.constantFrom(...PAYLOADS.flatMap(Object.keys), "status", "profile", "replaces", "__proto__", "toJSON");
const value = fc.oneof(
  fc.jsonValue({ maxDepth: 1 }),
  fc.constantFrom(...PAYLOADS.flatMap(Object.values), "abc.def", [...identifiers, ...identifiers], [], [[]]),
);
const payload = fc.oneof(
  fc.constantFrom(undefined, ...PAYLOADS),
  value,
  fc.tuple(fc.constantFrom(...PAYLOADS), field, value).map(([base, name, each]) => ({ ...base, [name]: each })),
);
const url = edits(["@", "\\", "/", ".", ":443", ":8443", "#", "\t", "else.test"], 1).map((changes) =>
  mutate(Buffer.from(`${CA}/step`), changes).toString(),
);

test("an ACME request is approved only for the CA's own server, with one of the payloads of an order", () => {
  const kinds = new Set();
  fuzz(
    1000,
    fc.property(url, fc.option(url, { nil: undefined, freq: 3 }), payload, (url, account, payload) => {
      const request = JSON.parse(JSON.stringify({ url, account, nonce: "n", payload }));
      let approval;
      try {
        approval = approveRequest(request, acmeConfig, ["ours"]);
      } catch (error) {
        return assert.match(error.message, /^a request /);
      }
      kinds.add(approval.kind);
      for (const each of [url, account ?? url]) assert.equal(new URL(each).origin, CA);
      const signed = JSON.stringify(approval.payload)?.replace(/,"replaces":"[\w-]+\.[\w-]+"/, "");
      assert.ok(PERMITTED.includes(signed), signed);
    }),
  );
  assert.equal(kinds.size, 7, `the cases reached only ${[...kinds]}`);
});
