import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import fc from "fast-check";
import { RawClient, request } from "../support/client.ts";
import { spellingsOf, trickyTargets } from "../support/paths.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `
export const who = (req) => ({ host: req.host, path: req.path, captures: req.captures, address: req.address, secure: req.secure });
export const first = () => "first";
export const never = () => false;
export const mounted = (req, res) => res.end("mounted");
`;

describe("routing", () => {
  const scope = suiteScope();
  let server;
  const from = (address, path, host = "a.test") =>
    server.request(path, { headers: { host, "x-forwarded-for": address } });

  before(async () => {
    const global = `
      trusted_proxies 127.0.0.1 10.0.0.0/8 fd00::/8
      http_body_max 100
      validator never function never
      authentication closed {\n authentication_type request\n authentication_validator never\n }
      domain *.wild.test {\n attach main\n route / {\n handler first\n }\n }
      domain exact.wild.test {\n attach main\n route / {\n handler who\n }\n }
      domain limited.test {\n attach main\n rate_limit 2 1h\n filemap / public\n }`;
    const routes = String.raw`
      accesslog access.log
      route /moved/here {\n handler first\n }
      redirect ^/moved/(.*)$ 301 /new/$1?$qs
      redirect ^/search/([^/]*)(/x)?/(.*)$ 302 https://bücher.test/$2$3?q=$1&$qs
      redirect ^/strip(.*)$ 307 /$1
      redirect ^/shop/(.*)$ 302 https://$1.shop.test/
      return ^/admin(/|$) 403
      return ^/moved/ 410
      route /notes {\n handler first\n methods get\n }
      route /notes {\n handler who\n methods post\n }
      route ^/notes/([0-9]+)(/raw)?$ {\n handler who\n methods get put\n }
      route /limited {\n handler who\n rate_limit 2 1h\n }
      route ^/vault/ {\n handler who\n authenticate closed\n }
      route ^/ {\n handler who\n methods get\n }`.replaceAll("\\n", "\n");
    server = await startServer(scope, { app, config: site({ global, routes }), files: { "public/a.txt": "a" } });
  });

  test("the first domain that matches wins, whatever the host's case and port", async () => {
    for (const host of ["exact.wild.test", "A.B.Wild.Test:81"]) assert.equal((await from("", "/", host)).text, "first");
    assert.equal((await from("", "/", "wild.test")).json().host, "wild.test");
    assert.equal((await from("", "/other", "a.wild.test")).status, 404);
  });

  test("the first route that takes the path and the method wins, and gets its captures", async () => {
    assert.equal((await server.request("/notes")).text, "first");
    assert.equal((await server.request("/notes", { method: "POST" })).json().path, "/notes");
    assert.deepEqual((await server.request("/notes/%37?x")).json().captures, ["7", null]);
    assert.equal((await server.request("/notes", { method: "HEAD" })).headers["content-length"], "5");
  });

  test("405 lists the methods of every route that takes the path", async () => {
    const { status, headers } = await server.request("/notes", { method: "DELETE" });
    assert.deepEqual([status, headers.allow], [405, "GET, HEAD, POST"]);
  });

  test("rules come ahead of routes, in order, and fill in captures and the query", async () => {
    const expected = {
      "/moved/here": [301, "/new/here"],
      "/moved/a%20b/%C3%BC%3F%25?x=1&y=%20": [301, "/new/a%20b/%C3%BC%3F%25?x=1&y=%20"],
      "/moved/$qs?a": [301, "/new/$qs?a"],
      "/search/a&b=c/d?e": [302, "https://b%C3%BCcher.test/d?q=a%26b%3Dc&e"],
      "/strip/evil.test": [307, "/evil.test"],
      "/strip%5Cevil.test": [307, "/%5Cevil.test"],
      "/shop/eu": [302, "https://eu.shop.test/"],
      "/shop/evil.test/": [400, undefined],
      "/moved/a%0d%0aset-cookie:a": [400, undefined],
      "/admin": [403, undefined],
    };
    for (const [path, answer] of Object.entries(expected)) {
      const { status, headers, text } = await server.request(path);
      assert.deepEqual([status, headers.location, text], [...answer, ""], path);
    }
  });

  test("no spelling of a path gets round a rule or an authentication", async () => {
    const spelt = fc.asyncProperty(fc.oneof(spellingsOf("/admin/users"), spellingsOf("/vault/key")), async (target) => {
      assert.equal((await server.request(target)).status, 403);
    });
    await fc.assert(spelt, { seed: 3986, numRuns: 100 });
    const tricky = fc.asyncProperty(trickyTargets("admin", "admin/", "vault/"), async (target) => {
      const { status, json } = await server.request(target);
      if (status === 200)
        assert.doesNotMatch(new URL(`file://${encodeURI(json().path)}`).href, /^file:\/+(admin(\/|$)|vault\/)/);
      else assert.ok(status === 400 || status === 403, String(status));
    });
    await fc.assert(tricky, { seed: 3986, numRuns: 200 });
    assert.equal((await server.request("http://a.test/x/../admin")).status, 403);
  });

  test("a refusal goes out before the body, and without 100 Continue", async () => {
    const cases = [
      ["/absent", "a.wild.test", 10, 404],
      ["/other", "a.test", 10, 405],
      ["/notes", "a.test", 101, 413],
      ["/admin", "a.test", 10, 403],
      ["/vault/", "a.test", 10, 403],
    ];
    for (const [path, host, length, status] of cases) {
      const client = await RawClient.connect(server.port());
      client.send(
        `POST ${path} HTTP/1.1\r\nhost: ${host}\r\nexpect: 100-continue\r\ncontent-length: ${length}\r\n\r\n`,
      );
      assert.match(await client.closed(), new RegExp(`^HTTP/1.1 ${status} `));
    }
  });

  test("x-forwarded-for is believed from the right, as far as proxies are trusted", async () => {
    const expected = {
      "192.0.2.1": "192.0.2.1",
      "198.51.100.9, 192.0.2.1, 10.1.1.1,fd00::1": "192.0.2.1",
      "192.0.2.1:4711": "192.0.2.1",
      "[2001:DB8:0::1]:4711": "2001:db8::1",
      "::ffff:c000:201": "192.0.2.1",
      "192.0.2.1, unknown, 10.1.1.1": "10.1.1.1",
      '"x" y': "127.0.0.1",
    };
    for (const [header, address] of Object.entries(expected))
      assert.equal((await from(header, "/")).json().address, address);
    await until(
      () => server.linesOf("access.log").some((line) => line.startsWith("2001:db8::1 - ")),
      "the logged address",
    );
  });

  test("only a trusted peer can name the client or its scheme", async () => {
    const headers = { "x-forwarded-for": "192.0.2.1", "x-forwarded-proto": "https" };
    assert.equal((await server.request("/", { headers })).json().secure, true);
    const { address, secure } = (await server.request("/", { headers, localAddress: "127.0.0.2" })).json();
    assert.deepEqual([address, secure], ["127.0.0.2", false]);
  });

  test("a route's rate limit gives 429 with retry-after, to each client or /64 by itself", async () => {
    const statuses = [];
    for (const address of ["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:0:1::1", "192.0.2.1"]) {
      statuses.push((await from(address, "/limited")).status);
    }
    assert.deepEqual(statuses, [200, 200, 429, 200, 200]);
    const wait = Number((await from("2001:db8::4", "/limited")).headers["retry-after"]);
    assert.ok(wait > 1600 && wait <= 1800, String(wait));
    assert.equal((await from("2001:db8::1", "/notes")).status, 200);
  });

  test("a domain's rate limit counts its files and its misses", async () => {
    const statuses = [];
    for (const path of ["/a.txt", "/b.txt", "/a.txt"])
      statuses.push((await from("192.0.2.7", path, "limited.test")).status);
    assert.deepEqual(statuses, [200, 404, 429]);
  });
});

describe("with http_body_max 0, a global rate limit and a proxy on a Unix socket", () => {
  const scope = suiteScope();
  let server;

  before(async () => {
    const global = `
      http_body_max 0
      rate_limit 1 1h 4
      trusted_proxies unix
      server side {\n unix side.sock\n tls no\n }
      domain * {\n attach side\n route /who {\n handler who\n }\n }`;
    server = await startServer(scope, {
      app,
      config: site({ global, handlers: ["who"], routes: "mount /m/ mounted" }),
    });
  });

  test("methods that carry a body get 405", async () => {
    for (const [path, method] of Object.entries({ "/who": "POST", "/m/": "DELETE" })) {
      const { status, headers } = await server.request(path, { method });
      assert.deepEqual([status, headers.allow], [405, "GET, HEAD, OPTIONS"]);
    }
  });

  test("a client's requests count together over all servers", async () => {
    const side = (address) =>
      request("http://side/who", { socketPath: server.path("side.sock"), headers: { "x-forwarded-for": address } });
    for (let count = 0; count < 4; count++) assert.equal((await side("127.0.0.3")).json().address, "127.0.0.3");
    assert.equal((await server.request("/m/", { localAddress: "127.0.0.3" })).status, 429);
    assert.equal((await server.request("/m/", { localAddress: "127.0.0.4" })).text, "mounted");
  });
});
