import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";
import { cookieSession } from "../../api/cookie-session.ts";

const [OLD, NEW] = ["o".repeat(32), "n".repeat(32)];
const session = cookieSession("s", { secret: OLD, maxAge: 60 });

function issue(from, value) {
  let cookie;
  from.set({ setCookie: (_name, text) => (cookie = text) }, value);
  return cookie;
}
const read = (from, cookie, name = "s") => from.get({ cookies: { [name]: cookie } });

test("a value comes back as it was set", () => {
  for (const value of [{ user: "é; 😀" }, 0, null]) assert.deepEqual(read(session, issue(session, value)), value);
});

test("the format is the documented one, and it expires when it says", (t) => {
  t.mock.timers.enable({ apis: ["Date"], now: 1_000_000 });
  const cookie = issue(session, 1);
  const signature = createHmac("sha256", OLD).update("redoubt session\0s\0MQ.1060").digest("base64url");
  assert.equal(cookie, `MQ.1060.${signature}`);
  t.mock.timers.tick(59_999);
  assert.equal(read(session, cookie), 1);
  t.mock.timers.tick(1);
  assert.equal(read(session, cookie), undefined);
});

test("a cookie with any character changed, cut or added is no session", () => {
  const cookie = issue(session, { user: "a" });
  const altered = [...cookie].flatMap((character, index) => [
    cookie.slice(0, index),
    ...["8", "9", "é"].filter((other) => other !== character).map((other) => [...cookie].with(index, other).join("")),
  ]);
  for (const each of [...altered, `${cookie}A`, `${cookie}\n`, undefined]) assert.equal(read(session, each), undefined);
});

test("a cookie is of no use under another name", () => {
  assert.equal(read(cookieSession("admin", { secret: OLD }), issue(session, 1), "admin"), undefined);
});

test("the first secret signs, and the others are accepted until they are dropped", () => {
  const rotating = cookieSession("s", { secret: [NEW, undefined, OLD] });
  const rotated = cookieSession("s", { secret: NEW });
  assert.equal(read(rotating, issue(session, 1)), 1);
  assert.equal(read(rotated, issue(rotating, 1)), 1);
  assert.equal(read(rotated, issue(session, 1)), undefined);
});

test("a secret that is unset or short, a bad lifetime and a missing value are refused", () => {
  for (const secret of [undefined, "", [], [undefined, OLD]]) {
    assert.throws(() => cookieSession("s", { secret }), /the secret of the session "s" is not set/);
  }
  for (const secret of [OLD.slice(1), [NEW, "short"]]) {
    assert.throws(() => cookieSession("s", { secret }), /at least 32 bytes/);
  }
  for (const maxAge of [0, 1.5, Infinity]) assert.throws(() => cookieSession("s", { secret: OLD, maxAge }), /maxAge/);
  assert.throws(() => issue(session, undefined), /call clear/);
});
