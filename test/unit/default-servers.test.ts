import assert from "node:assert/strict";
import { test } from "node:test";
import { assertErrors, load, withServer } from "../support/settings.ts";

test("with no server block, domains are on port 443 of every address, and port 80 redirects", () => {
  const { servers, domains } = load("domain a.test {\n}");
  const summary = servers.map(({ tls, bindings }) => [tls, ...bindings.map(({ host, port }) => `${host} ${port}`)]);
  assert.deepEqual(summary, [
    [true, "0.0.0.0 443", ":: 443"],
    [false, "0.0.0.0 80", ":: 80"],
  ]);
  assert.equal(domains[0].server, servers[1].redirectsTo);
});

test("a further name has the block's protections, wherever in the block they stand", () => {
  const [first, alias] = load(withServer("domain a b {\nattach main\nclient_verify ca.pem\nacme yes\n}")).domains;
  assert.deepEqual(alias, { ...first, pattern: "b", aliasOf: "a" });
});

test("mistakes in ports and names are refused", () => {
  assertErrors([
    [withServer("https_port 8443"), 1, /https_port has no effect beside the server at kore.conf:2/],
    ["http_port 443\ndomain a {\n}", 1, /both 443/],
    ["https_port https\ndomain a {\n}", 1, /not a whole number/],
    ["domain a.test, b.test {\n}", 1, /"a.test," is not a host name/],
    ["domain a b {\n}\ndomain b {\n}", 3, /"b" is already declared at kore.conf:1/],
    ["domain a.test 10.0.0.1 {\nacme yes\n}", 2, /"10.0.0.1" is an IP address/],
  ]);
});
