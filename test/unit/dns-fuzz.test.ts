// The DNS updates that keymgr signs and the key file that it reads, against statements that share no code with it.
import assert from "node:assert/strict";
import { createHmac, hash } from "node:crypto";
import { test } from "node:test";
import fc from "fast-check";
import { sendLogTo } from "../../base/log.ts";
import { parseAnswer } from "../../processes/acme/dns-answer.ts";
import { AcmeAccount } from "../../processes/keymgr/acme-account.ts";
import { AcmeService } from "../../processes/keymgr/acme-service.ts";
import { ManagedCertificates } from "../../processes/keymgr/managed-certificates.ts";
import { parseTsigKey } from "../../processes/keymgr/tsig-key.ts";
import { edits, fuzz, mutate } from "../support/fuzz.ts";
import { makeDirectory } from "../support/server.ts";

const SECRET = "q3//Zm9yIHRoZSB0ZXN0cyBhbG9uZSwgbm90IHJlYWw=";
const KEY_FILES = [
  `# A comment.\nkey "Redoubt." {\n\talgorithm HMAC-SHA256; // Another.\n\tsecret "${SECRET}";\n};\n`,
  `key redoubt { /* A third. */ secret "${SECRET}"; algorithm "hmac-sha256"; };`,
  `hmac-sha256:redoubt:${SECRET}\r\n`,
];
const parse = (bytes) => parseTsigKey({ name: "FILE", bytes: Buffer.from(bytes) });

test("each spelling of a key file gives the same key", () => {
  for (const { name, algorithm, secret } of KEY_FILES.map(parse))
    assert.deepEqual([name, algorithm, secret.export().toString("base64")], ["redoubt", "hmac-sha256", SECRET]);
  assert.throws(() => parse(KEY_FILES[0] + KEY_FILES[1]), /must hold one TSIG key/);
  assert.throws(() => parse(`hmac-md5:redoubt:${SECRET}`), /the algorithm in FILE is not one of/);
});

test("a damaged key file gives a usable key, or an error that quotes none of it", () => {
  const pieces = ['"', ";", "{", "}", ":", "#", "//", "/*", "*/", "\n", ".", "\0", SECRET];
  fuzz(
    2000,
    fc.property(fc.constantFrom(...KEY_FILES), edits(pieces, 3), (file, changes) => {
      let key;
      try {
        key = parse(mutate(Buffer.from(file), changes));
      } catch ({ message }) {
        const errors =
          /^(FILE must hold one TSIG key, .*SECRET|the (algorithm|key's name|secret) in FILE is not [\w ,-]+)$/;
        assert.match(message, errors);
        return assert.ok(!message.includes(SECRET.slice(8, 16)));
      }
      assert.match(`${key.algorithm} ${key.name}`, /^hmac-sha\d+ [\w-]{1,63}(\.[\w-]{1,63})*$/);
      assert.ok(key.secret.symmetricKeySize > 0);
    }),
  );
});

process.chdir(makeDirectory());
sendLogTo(() => {});
const service = new AcmeService(new ManagedCertificates(), () => {});
service.configure({
  names: ["*.a.test", "*.b.test", "plain.test"],
  settings: { challenge: "tls-alpn-01", dnsTimeout: 1, dnsKey: { path: "FILE" } },
  dnsAliases: { "*.b.test": "b.acme.a.test" },
});
service.dnsKeys.set("FILE", parse(KEY_FILES[0]));
const { lockOrder, signDnsUpdate, verifyDnsAnswer } = service.dispatcher;
await lockOrder({ name: "*.a.test" });
const account = new AcmeAccount();

const hex = (text) => Buffer.from(text).toString("hex");
const counted = (text) => `${text.length.toString(16).padStart(2, "0")}${hex(text)}`;
const wire = (name) => `${name.split(".").map(counted).join("")}00`;
const macOf = (data) => createHmac("sha256", Buffer.from(SECRET, "base64")).update(data, "hex").digest("hex");
const [KEY, ALGORITHM] = [wire("redoubt"), wire("hmac-sha256")];
const around = (...texts) =>
  fc
    .tuple(fc.constantFrom(...texts), edits([".", "..", "\0", "_acme-challenge.", "*"], 1))
    .map(([text, changes]) => mutate(Buffer.from(text), changes).toString());

test("an update is signed only for a name's own record, and only with this account's proof", () => {
  const RECORDS = { "*.a.test": "_acme-challenge.a.test", "*.b.test": "b.acme.a.test" };
  const signed = new Set();
  const request = fc.record({
    name: around("*.a.test", "*.b.test", "plain.test", "a.test", "constructor"),
    zone: around("a.test", "test", "acme.a.test", "b.test", "plain.test", "", "me.a.test"),
    token: around("t0ken"),
    action: fc.constantFrom("add", "remove"),
  });
  fuzz(
    3000,
    fc.property(request, ({ name, zone, token, action }) => {
      let message;
      try {
        message = Buffer.from(signDnsUpdate({ name, zone, token, action }).message, "base64").toString("hex");
      } catch (error) {
        return assert.match(error.message, /^keymgr refused /);
      }
      signed.add(`${name} ${action}`);
      assert.ok(Object.hasOwn(RECORDS, name) && `.${RECORDS[name]}`.endsWith(`.${zone}`));
      const value = hash("sha256", account.keyAuthorization(token), "base64url");
      const change = `${wire(RECORDS[name])}0010${action === "add" ? "000100000005" : "00fe00000000"}002c${counted(value)}`;
      const sections = `${wire(zone)}00060001${change}`;
      const tsig = `${KEY}00fa00ff00000000003d${ALGORITHM}(.{12})012c0020(.{64})(?:\\1)00000000`;
      const [, id, time, mac] = new RegExp(`^(.{4})28000001000000010001${sections}${tsig}$`).exec(message);
      const variables = `${KEY}00ff00000000${ALGORITHM}${time}012c00000000`;
      assert.equal(mac, macOf(`${id}28000001000000010000${sections}${variables}`));
    }),
  );
  assert.equal(signed.size, 4);
});

test("a damaged answer passes for a success only if all that is signed is intact", () => {
  const [requestMac, times] = ["ab".repeat(32), "00006b000000012c"];
  const body = (additional) => `1234a800000100000000${additional}${wire("a.test")}00060001`;
  const mac = macOf(`0020${requestMac}${body("0000")}${KEY}00ff00000000${ALGORITHM}${times}00000000`);
  const data = `${ALGORITHM}${times}0020${mac}123400000000`;
  const answer = Buffer.from(`${body("0001")}${KEY}00fa00ff00000000003d${data}`, "hex");
  const succeeds = (bytes, request = requestMac) => {
    const { code, signed } = parseAnswer(bytes);
    const parts = Object.entries({ ...signed, requestMac: Buffer.from(request, "hex") });
    const encoded = Object.fromEntries(parts.map(([name, part]) => [name, part.toString("base64")]));
    return code === 0 && signed !== undefined && verifyDnsAnswer(encoded);
  };
  assert.deepEqual([succeeds(answer), succeeds(answer, "cd".repeat(32))], [true, false]);
  fuzz(
    2000,
    fc.property(edits([[0xc0, 0x0c], [0xff, 0xff], [0]], 2), (changes) => {
      const bytes = mutate(answer, changes);
      let isSuccess;
      try {
        isSuccess = succeeds(bytes);
      } catch (error) {
        return assert.equal(error.message, "its answer is not DNS");
      }
      const intact = new RegExp(`^.{4}${body("0001").slice(4)}.*${times}0020${mac}123400000000$`);
      if (isSuccess) assert.match(bytes.toString("hex"), intact);
    }),
  );
});
