// Runs the same cases against a single server and a cluster's front, over both versions of HTTP.
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { before, describe } from "node:test";
import { request } from "./client.ts";
import { startFront, startMinion } from "./cluster.ts";
import { connectHttp2, requestHttp2 } from "./http2.ts";
import { startServer, suiteScope } from "./server.ts";

/** Resolves with the URL of a node:http server on loopback. */
export async function startUpstream(t, listener) {
  const server = http.createServer(listener).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** `ask` resolves with a whole response, and `open` with a stream of its body. */
const CLIENTS = {
  "HTTP/1.1": (_scope, server) => ({
    ask: (path, options) => request(server.url(), { path, servername: "localhost", ...options }),
    async open(path, options) {
      const outgoing = https.get(server.url(path), { agent: false, rejectUnauthorized: false, ...options });
      return (await once(outgoing, "response"))[0];
    },
  }),
  async "HTTP/2"(scope, server) {
    const session = await connectHttp2(scope, server.url());
    return {
      ask: (path, options) => requestHttp2(session, path, options),
      async open(path, { headers } = {}) {
        const stream = session.request({ ":path": path, ...headers });
        return Object.assign(stream, { headers: (await once(stream, "response"))[0] });
      },
    };
  },
};

/** `optionsFor(scope, isFront)` resolves with a TLS server's options. `declare(site)` adds the tests. */
export function inEveryArrangement(optionsFor, declare) {
  for (const isFront of [false, true]) {
    describe(isFront ? "on a cluster's front" : "on one machine", () => {
      const scope = suiteScope();
      let server;
      before(async () => {
        server = await (isFront ? startFront : startServer)(scope, await optionsFor(scope, isFront));
        if (isFront) await startMinion(scope, server);
      });
      for (const [version, connect] of Object.entries(CLIENTS)) {
        describe(version, () => {
          const site = { isFront, version };
          before(async () => Object.assign(site, { server }, await connect(scope, server)));
          declare(site);
        });
      }
    });
  }
}
