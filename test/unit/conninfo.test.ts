import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseConninfo } from "../../settings/conninfo.ts";

const parse = (text, environment = {}) => parseConninfo(text, environment);

test("pairs and URLs that mean the same parse the same", () => {
  const pairs = parse("host = db.test port=6432 user='a b' password=p\\'@:/ dbname=shop options='-c x=1+2'");
  assert.deepEqual(
    [pairs.peer, pairs.user, pairs.password, pairs.dbname, pairs.options],
    [{ host: "db.test", port: 6432 }, "a b", "p'@:/", "shop", "-c x=1+2"],
  );
  assert.deepEqual(parse("postgres://a%20b:p'@:%2F@db.test:6432/shop?options=-c%20x=1+2"), pairs);
});

test("the peer is a host, an address or a socket", () => {
  for (const [text, peer] of Object.entries({
    "postgresql://[::1]:1/a": { host: "::1", port: 1 },
    "postgres://db": { host: "db", port: 5432 },
    "postgres://%2Frun%2Fpg:7/a": { socket: "/run/pg/.s.PGSQL.7" },
    "postgres://u@/a?host=/tmp": { socket: "/tmp/.s.PGSQL.5432" },
    "dbname=a": { socket: "/var/run/postgresql/.s.PGSQL.5432" },
    "host=db hostaddr=127.0.0.2": { host: "127.0.0.2", port: 5432 },
  })) {
    assert.deepEqual(parse(text).peer, peer, text);
  }
});

test("libpq's environment variables give what the conninfo leaves out", () => {
  const { peer, password, sslMode } = parse("host=a", { PGHOST: "b", PGPASSWORD: "p", PGSSLMODE: "verify-full" });
  assert.deepEqual([peer.host, password, sslMode], ["a", "p", "verify-full"]);
});

test("any password survives either form", () => {
  const passwords = fc.string({ unit: "grapheme", minLength: 1 }).filter((text) => !text.includes("\0"));
  fc.assert(
    fc.property(passwords, (password) => {
      assert.equal(parse(`password='${password.replace(/['\\]/g, "\\$&")}' host=db`).password, password);
      assert.equal(parse(`postgres://u:${encodeURIComponent(password)}@db/a`).password, password);
    }),
  );
});

test("an error names the cause, and nothing that could be a password", () => {
  for (const [text, problem] of Object.entries({
    "mysql://u:hunter2@db": /neither a postgres:\/\/ URL nor pairs/,
    "password='hunter2": /neither/,
    "password=a hunter2=b": /a parameter is unknown; there is host, /,
    "database=hunter2 passwd=hunter2": /unknown/,
    "sslmod=require": /did you mean "sslmode"/,
    "user= password=hunter2": /has no value/,
    "postgres://u:12/hunter2@db/a": /percent-encode/,
    "postgres://u:hunter2%@db/a": /percent-encode/,
    "postgres://u:hunter2": /port must be a whole number from 1 to 65535/,
    "postgres://db/a%00options%00hunter2": /dbname holds a NUL/,
    "host=a,b": /list of hosts/,
    "host=./hunter2": /host must be/,
    "hostaddr=hunter2": /hostaddr must be an IP address/,
    "sslmode=hunter2": /sslmode must be one of disable, allow/,
    "sslmode=verify-ca": /needs sslrootcert/,
    "sslmode=require sslrootcert=system": /needs sslmode=verify-full/,
    "sslkey=hunter2": /workers hold no private key/,
    "sslcrl=hunter2": /sslcrl is not supported/,
    "gssencmode=require": /gssencmode must be one of disable, prefer/,
    "client_encoding=LATIN1": /must be UTF8/,
  })) {
    assert.throws(
      () => parse(text),
      ({ message }) => problem.test(message) && !message.includes("hunter2"),
      text,
    );
  }
});
