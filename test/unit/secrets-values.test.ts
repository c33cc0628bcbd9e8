import assert from "node:assert/strict";
import { randomBytes, X509Certificate } from "node:crypto";
import { openSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { native } from "../../native/index.ts";
import { Authority } from "../../processes/egress/secrets/authority.ts";
import { Credentials } from "../../processes/egress/secrets/credentials.ts";
import { Redactor } from "../../processes/egress/secrets/redactor.ts";
import { MAX_VALUE, readValue } from "../../processes/egress/secrets/value.ts";
import { makeDirectory } from "../support/server.ts";
import { PLACEHOLDER, VALUE } from "../support/terminator.ts";

const read = (content) => readValue(openSync(join(makeDirectory({ key: content }), "key"), "r"), "KEY");
const peer = { host: "api.test", port: 443 };
const newCredentials = () => new Credentials([{ name: "KEY", placeholder: PLACEHOLDER, hosts: [peer] }], []);

test("a secret's file is read as editors and shells save it", () => {
  const utf16 = Buffer.from(`\ufeff${VALUE}\r\n`, "utf16le");
  const texts = [VALUE, `${VALUE}\n`, `${VALUE} \r\n\r\n`, `\ufeff${VALUE}\r\n`, `\n\t${VALUE}\r`];
  for (const content of [...texts, utf16, Buffer.from(utf16).swap16()]) assert.equal(read(content), VALUE);
});

test("what cannot be a header's value is refused, and not shown", () => {
  for (const [content, reason] of [
    ["\n", /empty/],
    [`${VALUE}\r\nx-other: 1`, /several lines/],
    [`${VALUE}\0a`, /printable ASCII/],
    [`${VALUE}\u200b`, /printable ASCII/],
    [VALUE.repeat(400), /longer than 8192/],
    [VALUE.repeat(4000), /longer than 8192/],
    [`export KEY=${VALUE}`, /value alone/],
  ]) {
    assert.throws(
      () => read(content),
      ({ message }) => reason.test(message) && !message.includes(VALUE.slice(0, 7)),
    );
  }
});

test("a value is recognised when it is escaped or in another case", () => {
  const value = `Made"up\\ va/l+ue<&=`;
  const redactor = new Redactor([[value, "P"]]);
  const json = JSON.stringify(value).slice(1, -1);
  for (const form of [
    json,
    json.replace("/", "\\/").replace("+", "\\u002B"),
    JSON.stringify(json).slice(1, -1),
    encodeURIComponent(value),
    encodeURIComponent(encodeURIComponent(value)),
    new URLSearchParams({ a: value }).toString().slice(2),
    value.replace("&", "&amp;").replace("<", "&lt;").replace('"', "&#34;").replace("/", "&#x2F;"),
    value.toLowerCase(),
  ]) {
    assert.equal(redactor.whole(`(${form})`), "(P)", form);
  }
});

test("inside base64, no character that holds bits of the value is left", () => {
  for (const encoding of ["base64", "base64url"]) {
    for (const before of ["", "a", "ab", "abc"]) {
      for (const length of [20, 21, 22]) {
        const [first, second] = ["~", "!"].map((edge) => {
          const value = `${edge}${"?>made-up".repeat(3).slice(0, length)}${edge === "~" ? "p" : "O"}`;
          return new Redactor([[value, "P"]]).whole(Buffer.from(`${before}${value}:more`).toString(encoding));
        });
        assert.equal(first, second);
      }
    }
  }
});

test("what is held back does not depend on how the value starts", () => {
  const redactor = new Redactor([[VALUE, PLACEHOLDER]]);
  for (const guess of ["sk_m", "sk_x"]) assert.deepEqual(redactor.part(`a ${guess}`), ["a ", guess]);
  assert.ok(redactor.part("a".repeat(100_000))[1].length < 1000);
});

test("a replaced value is no longer sent, and still redacted", () => {
  const credentials = newCredentials();
  assert.throws(() => credentials.fill(PLACEHOLDER, peer), /KEY has no value/);
  credentials.set("KEY", VALUE);
  credentials.set("KEY", `${VALUE}-2`);
  assert.equal(credentials.fill(PLACEHOLDER, peer), `${VALUE}-2`);
  assert.equal(credentials.redactor.whole(`${VALUE} ${VALUE}-2`), `${PLACEHOLDER} ${PLACEHOLDER}`);
});

test("the longest values work, also in Basic", () => {
  const credentials = newCredentials();
  for (const encoding of ["base64", "base64url"]) {
    const value = randomBytes((MAX_VALUE / 4) * 3).toString(encoding);
    credentials.set("KEY", value);
    const header = `Basic ${btoa(`${encoding}:${PLACEHOLDER}`)}`;
    const sent = credentials.fill(header, peer);
    assert.ok(credentials.redactor.whole(`${value} ${sent}`) === `${PLACEHOLDER} ${header}`);
  }
});

test("a successor has the same CA, and another egress has its own", () => {
  const memory = native.createSharedMemory("authority", 4096);
  const root = new X509Certificate(new Authority(memory).certificate);
  const isTrusted = (authority) => new X509Certificate(authority.issue("api.test").cert).verify(root.publicKey);
  assert.equal(isTrusted(new Authority(memory)), true);
  assert.equal(isTrusted(new Authority(native.createSharedMemory("authority", 4096))), false);
});
