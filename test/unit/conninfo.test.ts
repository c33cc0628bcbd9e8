import assert from "node:assert/strict";
import { test } from "node:test";
import { isDeepStrictEqual } from "node:util";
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

test("ssl=true, requiressl and PGREQUIRESSL ask for TLS, and weaken nothing", () => {
  for (const [text, environment, mode] of [
    ["postgres://db/a?ssl=true", {}, "require"],
    ["postgres://db/a?&ssl=true&&user=u&", { PGSSLMODE: "disable" }, "require"],
    ["postgres://db/a?sslmode=verify-full&ssl=true", {}, "verify-full"],
    ["postgres://db/a?ssl%6Dode=require&", {}, "require"],
    ["host=db requiressl=1", {}, "require"],
    ["host=db sslmode=require requiressl=0", {}, "require"],
    ["host=db", { PGREQUIRESSL: "1" }, "require"],
    ["host=db", { PGREQUIRESSL: "0" }, "prefer"],
    ["host=db", { PGREQUIRESSL: "1", PGSSLMODE: "verify-full" }, "verify-full"],
    ["host=db sslmode=disable", { PGREQUIRESSL: "1" }, "disable"],
  ]) {
    assert.equal(parse(text, environment).sslMode, mode, text);
  }
  assert.throws(() => parse("postgres://db?ssl=no-verify"), /ssl must be true/);
});

test("each of libpq's keywords and variables has an effect, is refused by its name, or is known to be harmless", () => {
  const base = { host: "db", sslmode: "verify-full" };
  const write = (values) =>
    Object.entries(values)
      .map(([key, value]) => `${key}=${value}`)
      .join(" ");
  const outcomeOf = (name, text, environment) => {
    try {
      return isDeepStrictEqual(parse(text, environment), parse(write(base))) ? "harmless" : "effect";
    } catch (error) {
      return error.message.includes(name) && !/unknown/.test(error.message) ? "refused" : error.message;
    }
  };
  // As PQconndefaults() of libpq 18 lists them. The last column is the variable's outcome, where that differs.
  const table = `
    service PGSERVICE a refused
    user PGUSER a effect
    password PGPASSWORD a effect
    passfile PGPASSFILE a effect
    channel_binding PGCHANNELBINDING require effect
    connect_timeout PGCONNECT_TIMEOUT 1 effect
    dbname PGDATABASE a effect
    host PGHOST a effect
    hostaddr PGHOSTADDR ::1 effect
    port PGPORT 1 effect
    client_encoding PGCLIENTENCODING LATIN1 refused harmless
    options PGOPTIONS a effect
    application_name PGAPPNAME a effect
    fallback_application_name - a effect
    keepalives - 0 effect
    keepalives_idle - 1 effect
    keepalives_interval - 2 effect
    keepalives_count - 1 effect
    tcp_user_timeout - 1 refused
    tcp_user_timeout - 0 harmless
    sslmode PGSSLMODE require effect
    sslnegotiation PGSSLNEGOTIATION direct effect
    sslcompression PGSSLCOMPRESSION 1 harmless
    sslcert PGSSLCERT a refused effect
    sslkey PGSSLKEY a refused effect
    sslcertmode PGSSLCERTMODE require refused
    sslcertmode PGSSLCERTMODE disable harmless
    sslpassword - a refused
    sslrootcert PGSSLROOTCERT a effect
    sslcrl PGSSLCRL a refused
    sslcrldir PGSSLCRLDIR a refused
    sslsni PGSSLSNI 0 effect
    requirepeer PGREQUIREPEER a harmless
    require_auth PGREQUIREAUTH !md5,!none effect
    require_auth PGREQUIREAUTH !md5,none refused
    min_protocol_version PGMINPROTOCOLVERSION 3.2 refused
    min_protocol_version PGMINPROTOCOLVERSION 3.0 harmless
    max_protocol_version PGMAXPROTOCOLVERSION latest harmless
    ssl_min_protocol_version PGSSLMINPROTOCOLVERSION tlsv1.3 effect
    ssl_max_protocol_version PGSSLMAXPROTOCOLVERSION TLSv1.2 effect
    ssl_max_protocol_version PGSSLMAXPROTOCOLVERSION TLSv1.1 refused
    gssencmode PGGSSENCMODE require refused
    gssencmode PGGSSENCMODE prefer harmless
    krbsrvname PGKRBSRVNAME a harmless
    gsslib PGGSSLIB gssapi harmless
    gssdelegation PGGSSDELEGATION 1 harmless
    replication - database refused
    replication - off harmless
    target_session_attrs PGTARGETSESSIONATTRS primary effect
    load_balance_hosts PGLOADBALANCEHOSTS random effect
    scram_client_key - a refused
    scram_server_key - a refused
    oauth_issuer - a refused
    oauth_client_id - a refused
    oauth_client_secret - a refused
    oauth_scope - a refused
    sslkeylogfile - a refused
    - PGDATESTYLE German effect
    - PGTZ UTC effect
    - PGTZ default harmless
    - PGGEQO off effect
    - PGSERVICEFILE a harmless
    - PGSYSCONFDIR a harmless
    - PGLOCALEDIR a harmless`;
  for (const row of table.trim().split("\n")) {
    const [key, variable, value, expected, fromVariable = expected] = row.trim().split(" ");
    const { [key]: _, ...others } = base;
    if (key !== "-") assert.equal(outcomeOf(key, write({ ...base, [key]: value })), expected, row);
    if (variable !== "-") assert.equal(outcomeOf(variable, write(others), { [variable]: value }), fromVariable, row);
  }
});

test("a variable is refused only where libpq would have acted on it", () => {
  assert.throws(() => parse("host=/tmp", { PGREQUIREPEER: "postgres" }), /^Error: PGREQUIREPEER is not supported/);
  for (const text of ["host=/tmp sslmode=verify-full", "host=db sslmode=require"]) {
    assert.deepEqual(parse(text, { PGSSLCRL: "a", PGSERVICE: "" }), parse(text));
  }
  assert.deepEqual(parse("host=db service=''", { PGSERVICE: "a" }), parse("host=db"));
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
    "host=db sslmode=verify-full sslcrl=hunter2": /sslcrl is not supported/,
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
