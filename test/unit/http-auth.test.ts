import assert from "node:assert/strict";
import { test } from "node:test";
import { basicAuth, bearerAuth } from "../../api/http-auth.ts";

const basic = (pair) => `Basic ${Buffer.from(pair).toString("base64")}`;

/** The user who was let in, or the refusal. */
async function judge(authenticate, authorization) {
  const req = { header: () => authorization, state: {} };
  const verdict = await authenticate(req);
  if (verdict === true) return req.state.user ?? true;
  assert.deepEqual(req.state, {});
  return `${verdict.status} ${verdict.headers["www-authenticate"]}`;
}

test("Basic takes a user's own password, in UTF-8 and with colons", async () => {
  const check = basicAuth({ admin: "a:b", rédacteur: "clé" }, { realm: 'the "back" \\' });
  assert.equal(await judge(check, basic("admin:a:b")), "admin");
  assert.equal(await judge(check, basic("rédacteur:clé").replace("Basic", "bASIC ")), "rédacteur");
  const wrong = ["admin:clé", "admin:a", "admin:a:b ", "admin:", "admin", ":", "constructor:"].map(basic);
  for (const header of [...wrong, undefined, "Basic", `${basic("admin:a:b")}!`, "Bearer YWRtaW46YTpi"]) {
    assert.equal(await judge(check, header), '401 Basic realm="the \\"back\\" \\\\", charset="UTF-8"');
  }
});

test("Bearer tells an absent token from a malformed and a wrong one", async () => {
  const check = bearerAuth({ deploy: "abc=", backup: "def" });
  const realm = 'Bearer realm="restricted"';
  assert.equal(await judge(check, "bearer abc="), "deploy");
  assert.equal(await judge(check, "Bearer def"), "backup");
  for (const header of [undefined, "Basic def", "Bearerdef"]) assert.equal(await judge(check, header), `401 ${realm}`);
  for (const header of ["Bearer", "Bearer def, Bearer def"]) {
    assert.equal(await judge(check, header), `400 ${realm}, error="invalid_request"`);
  }
  assert.equal(await judge(check, "Bearer abc"), `401 ${realm}, error="invalid_token"`);
});

test("a function accepts only by answering true", async () => {
  for (const [make, header] of [
    [basicAuth, basic("a:b")],
    [bearerAuth, "Bearer a"],
  ]) {
    const answering = (answer) => make(async (first) => first === "a" && answer);
    assert.equal(await judge(answering(true), header), true);
    for (const answer of [false, undefined, { user: 1 }, "yes"]) {
      assert.match(await judge(answering(answer), header), /^401/);
    }
  }
});

test("a function is not shown control characters or bad UTF-8", async () => {
  const check = basicAuth(() => true);
  for (const pair of ["a\n:b", "a:b\0", [0xff, 0x3a]]) assert.match(await judge(check, basic(pair)), /^401/);
});

test("secrets that are unset or could never be sent, and a bad realm, fail at once", () => {
  assert.throws(() => basicAuth({ admin: undefined }), /the password of "admin" is not set/);
  assert.throws(() => bearerAuth({ deploy: "" }), /the token of "deploy" is not set/);
  assert.throws(() => basicAuth({ "a:b": "c" }), /colon/);
  assert.throws(() => bearerAuth({ deploy: "a b" }), /may hold only/);
  for (const secrets of ["token", ["token"], new Map(), undefined]) assert.throws(() => bearerAuth(secrets), /by name/);
  assert.throws(() => basicAuth({}, { realm: "a\r\nb" }), /not printable ASCII/);
});
