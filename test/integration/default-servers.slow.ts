// Configurations with no server block, domains with several names, and $host.
import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { whenServing } from "../support/acme.ts";
import { connectTls, curl, RawClient, request } from "../support/client.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { needsPebble, startPebble, startRelay } from "../support/pebble.ts";
import { startServer, suiteScope } from "../support/server.ts";

const ANY_PORTS = "workers 1\nhttps_port 0\nhttp_port 0\n";
const app = "let count = 0; export const hello = () => String(++count);";

describe("with no server block", () => {
  const scope = suiteScope();
  const config = `${ANY_PORTS}load app.ts
domain a.test b.test *.c.test {
  accesslog -
  redirect ^/www(/.*)$ 301 https://www.$host$1?$qs
  redirect ^/from$ 302 /to/$host/$hostname?h=$host
  route / {
    handler hello
  }
  route /once {
    handler hello
    rate_limit 1 1h
  }
}`;
  let server;
  const ask = (scheme, host, path, options) =>
    request(`${scheme}://127.0.0.1:${server.port(scheme)}`, { path, headers: { host }, ...options });

  before(async () => {
    server = await startServer(scope, { config, app });
  });

  test("every name is served on every address, with a certificate of its own", async () => {
    assert.ok(server.logs.some(({ msg }) => msg === `listening on https://0.0.0.0:${server.port("https")}`));
    for (const [servername, covered] of Object.entries({
      "a.test": "a.test",
      "b.test": "b.test",
      "x.c.test": "*.c.test",
    })) {
      assert.equal((await ask("https", servername, "/")).status, 200);
      const socket = await connectTls(server.port("https"), { servername });
      assert.equal(socket.getPeerCertificate().subjectaltname, `DNS:${covered}`);
      socket.destroy();
    }
  });

  test("the names share their routes' limits", async () => {
    assert.equal((await ask("https", "a.test", "/once")).status, 200);
    assert.equal((await ask("https", "b.test", "/once")).status, 429);
  });

  test("the plain port redirects its domains alone, and keeps the method, the path and the query", async () => {
    const direct = await ask("http", `b.test:${server.port("http")}`, "/a%2Fb//c?x=1&y", { method: "POST", body: "x" });
    assert.equal(direct.status, 308);
    assert.equal(direct.headers.location, `https://b.test:${server.port("https")}/a%2Fb//c?x=1&y`);
    assert.equal((await ask("http", "a.test", "/")).headers.location, "https://a.test/");
    assert.equal((await ask("http", "other.test", "/")).status, 404);
    const client = await RawClient.connect(server.port("http"));
    client.send("GET /\\other.test HTTP/1.1\r\nhost: a.test\r\nconnection: close\r\n\r\n");
    assert.match(await client.closed(), /^location: https:\/\/a\.test\/%5Cother\.test\r$/m);
  });

  test("$host in a redirect is the request's host, without its port", async (t) => {
    assert.equal((await ask("https", "B.test:1234", "/www/p?q")).headers.location, "https://www.b.test/p?q");
    const session = await connectHttp2(t, `https://127.0.0.1:${server.port("https")}`, { servername: "x.c.test" });
    const { headers } = await requestHttp2(session, "/from", { headers: { ":authority": "x.c.test" } });
    assert.equal(headers.location, "/to/x.c.test/$hostname?h=x.c.test");
  });
});

test("each name of a block gets a certificate by ACME, through the plain port", needsPebble, async (t) => {
  let starting;
  const pebble = await startPebble(t, {
    validationPort: await startRelay(t, async () => (await starting).port("http")),
  });
  const config = `${ANY_PORTS}load app.ts
acme_provider ${pebble.provider}
acme_ca ca.pem
acme_challenge http-01
domain shop.test www.shop.test {
  acme yes
  route / {
    handler hello
  }
}`;
  starting = startServer(t, { config, app, files: { "ca.pem": pebble.ca } });
  const server = await starting;
  for (const [index, name] of ["shop.test", "www.shop.test"].entries()) {
    await whenServing(server, name);
    const resolved = ["http", "https"].flatMap((scheme) => ["--resolve", `${name}:${server.port(scheme)}:127.0.0.1`]);
    const text = await curl(
      "--location",
      "--cacert",
      pebble.rootFile,
      ...resolved,
      `http://${name}:${server.port("http")}/`,
    );
    assert.equal(text, String(index + 1));
  }
});
