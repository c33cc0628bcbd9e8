import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { before, describe, test } from "node:test";
import { RawClient, request } from "../support/client.ts";
import { startFront, startMinion } from "../support/cluster.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { findProgram, needs } from "../support/prerequisites.ts";
import { makeDirectory, startServer, suiteScope } from "../support/server.ts";

const CLIENT = "127.0.0.7";
const GET = "GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n";
const HEADER = "PROXY TCP6 2001:DB8:0::1 ::1 1234 80\r\n";

const app = 'export const who = (req) => "from " + req.address;';
const config = `workers 1
load app.ts
trusted_proxies 127.0.0.1
http_header_timeout 2s
${["yes", "no"]
  .map(
    (tls) => `server tls-${tls} {
  bind 127.0.0.1 0
  tls ${tls}
  proxy_protocol yes
}
domain * {
  attach tls-${tls}
  route / {
    handler who
  }
}`,
  )
  .join("\n")}`;

/** Passes TCP on with these options. It inherits its listening socket, so no port has to be guessed. */
async function startHaproxy(t, port, options) {
  const listener = createServer().listen(0, "127.0.0.1");
  await once(listener, "listening");
  const timeouts = ["connect", "client", "server"].map((name) => ` timeout ${name} 60s\n`).join("");
  const text = `global\n maxconn 50\n nbthread 1\nlisten in\n mode tcp\n bind fd@3\n${timeouts} server redoubt 127.0.0.1:${port} ${options}\n`;
  const haproxy = spawn(findProgram("haproxy"), ["-db", "-f", "haproxy.cfg"], {
    cwd: makeDirectory({ "haproxy.cfg": text }),
    stdio: ["ignore", "ignore", "inherit", listener._handle.fd],
  });
  t.after(() => haproxy.kill());
  const own = listener.address().port;
  listener.close();
  return own;
}

for (const isFront of [false, true]) {
  describe(isFront ? "on a cluster's front" : "on one machine", needs("haproxy"), () => {
    const scope = suiteScope();
    let server;
    before(async () => {
      server = await (isFront ? startFront : startServer)(scope, { app, config });
      if (isFront) await startMinion(scope, server);
    });

    for (const options of ["send-proxy", "send-proxy-v2", "send-proxy-v2 proxy-v2-options crc32c check"]) {
      test(`behind haproxy's ${options}, the client is known, and cannot name another`, async (t) => {
        const headers = { "x-forwarded-for": "10.0.0.1" };
        const plain = await startHaproxy(t, server.port("tls-no"), options);
        const secure = await startHaproxy(t, server.port("tls-yes"), options);
        for (const url of [`http://127.0.0.1:${plain}`, `https://127.0.0.1:${secure}`]) {
          assert.equal((await request(url, { headers, localAddress: CLIENT })).text, `from ${CLIENT}`);
        }
        const socket = connect({ host: "127.0.0.1", port: secure, localAddress: CLIENT });
        const session = await connectHttp2(t, `https://127.0.0.1:${secure}`, { socket });
        assert.equal((await requestHttp2(session, "/", { headers })).text, `from ${CLIENT}`);
        assert.ok(!server.logs.some(({ msg }) => msg.includes("PROXY")), server.transcript);
      });
    }
    if (isFront) return;

    const raw = (options) => RawClient.connect(server.port("tls-no"), options);

    test("a header may come a byte at a time, or with the request", async () => {
      assert.match(await (await raw()).send(HEADER + GET).closed(), /from 2001:db8::1$/);
      const client = await raw();
      for (const byte of HEADER) await new Promise((resolve) => client.socket.write(byte, () => setImmediate(resolve)));
      assert.match(await client.send(GET).closed(), /from 2001:db8::1$/);
    });

    test("any other peer is served as itself, and may send no header", async () => {
      assert.equal((await request(server.url("/", "tls-yes"), { localAddress: CLIENT })).text, `from ${CLIENT}`);
      assert.match(await (await raw({ localAddress: CLIENT })).send(HEADER + GET).closed(), /^HTTP\/1.1 400/);
    });

    test("a trusted proxy that sends no header, a malformed one or a slow one is cut off", async () => {
      const causes = {
        [GET]: /sent no PROXY header/,
        [`PROXY TCP4 a b 1 2\r\n${GET}`]: /is malformed/,
        "PROXY TCP4": /took longer/,
      };
      for (const [text, cause] of Object.entries(causes)) {
        assert.equal(await (await raw()).send(text).closed(), "");
        await server.waitForLog(cause);
      }
    });
  });
}
