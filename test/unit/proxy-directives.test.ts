import assert from "node:assert/strict";
import { test } from "node:test";
import { assertErrors, errorOf, inDomain, load } from "../support/settings.ts";

const PROXY = "proxy / http://127.0.0.1:3000";

test("a domain's proxy_ lines are read wherever they stand, and a domain without them has none", () => {
  const lines = `proxy_header Host $host\n${PROXY}\nproxy_header x-key \${KEY}\nproxy_header -Cookie
    proxy_balance least\nproxy_health /up\nproxy_upgrade TCP websocket spdy/3.1\nproxy_http2 no`;
  assert.deepEqual(load(inDomain(lines), { KEY: "k" }).domains[0].proxy, {
    directive: "proxy_header",
    headers: [{ name: "host", value: "$host" }, { name: "x-key", value: "k" }, { name: "cookie" }],
    balance: "least",
    healthCheck: { target: "/up", interval: 5000 },
    upgrades: ["tcp", "spdy/3.1"],
    http2: false,
  });
  assert.equal(load(inDomain(PROXY)).domains[0].proxy, undefined);
});

test("a mistake in one is refused with its line and its cause", () => {
  const cases = [
    ["proxy_header x-a", /proxy_header: .*write: proxy_header NAME VALUE/],
    ["proxy_header x-a: b", /"x-a:" is not a header's name/],
    ["proxy_header x-a two words", /goes in quotes/],
    ["proxy_header x-a wörd", /printable ASCII/],
    ["proxy_header x-a $remote_addr", /remote_addr/],
    ["proxy_header -x-a b", /unexpected/],
    ["proxy_header Content-Length 0", /content-length belongs to the connection/],
    ["proxy_header -transfer-encoding", /belongs to the connection/],
    ["proxy_header connection upgrade", /belongs to the connection/],
    ["proxy_header -host", /needs a host/],
    ["proxy_header host http://a.test/", /a host is a name or an address/],
    ["proxy_balance round_robin", /not one of turns, least, client/],
    ["proxy_health health", /"health" is not a path/],
    ["proxy_health /health 10ms", /"10ms" is not from 100/],
    ["proxy_upgrade tcp h2c", /"h2c" would carry requests past every rule/],
    ["proxy_upgrade HTTP/2.0", /past every rule/],
    ["proxy_upgrade TLS/1.2", /past every rule/],
    ["proxy_upgrade *", /is not a protocol/],
    ["proxy_http2 maybe", /neither yes nor no/],
    ["proxy /a/ h2://127.0.0.1:1", /is not an upstream.*h2c/],
  ];
  assertErrors([
    ...cases.map(([line, cause]) => [inDomain(`${PROXY}\n${line}`), 3, cause]),
    [inDomain(`${PROXY}\nproxy_header x-a 1\nproxy_header X-A 2`), 4, /already has a line for x-a/],
    [inDomain(`${PROXY}\nproxy_health /a\nproxy_health /b`), 4, /proxy_health/],
    [inDomain("proxy_balance least"), 2, /proxy_balance: the domain has no upstream or app/],
  ]);
});

test("a value from the environment cannot add a header, and is not repeated in the error", () => {
  const message = errorOf(inDomain(`${PROXY}\nproxy_header x-key \${KEY}`), { KEY: "s3cret\r\nx-admin: 1" });
  assert.match(message, /^kore\.conf:3: proxy_header/);
  assert.doesNotMatch(message, /s3cret/);
});
