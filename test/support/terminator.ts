// Egress's terminator in the test's own process, between a client and a host on loopback.
import { once } from "node:events";
import https from "node:https";
import net from "node:net";
import { buffer } from "node:stream/consumers";
import tls from "node:tls";
import { native } from "../../native/index.ts";
import { Authority } from "../../processes/egress/secrets/authority.ts";
import { Credentials } from "../../processes/egress/secrets/credentials.ts";
import { Terminator } from "../../processes/egress/secrets/terminator.ts";
import { makeCertificate } from "./certificates.ts";

export const VALUE = "sk_made/up+Va1ue$&9fQ2xT7mW4";
export const PLACEHOLDER = `redoubt_secret_${"5a".repeat(18)}`;
/** Of a secret that is for another host. */
export const OTHER = { value: "other-made-up-value", placeholder: `redoubt_secret_${"7b".repeat(18)}` };

async function listen(scope, server) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.on("close", () => sockets.delete(socket))));
  scope.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

/** The host records each request in `seen`, and answers with `rig.answer`. `certificate` alters the host's own. */
export async function startTerminator(scope, certificate = {}) {
  const root = await makeCertificate({ name: "root", ca: true });
  const { key, cert } = await makeCertificate({ name: "api.test", issuer: root, ...certificate });
  const rig = { seen: [], warnings: [], answer: (_req, res) => res.end("ok") };
  rig.host = https.createServer({ key, cert, maxHeaderSize: 1 << 20, keepAliveTimeout: 0 }, async (req, res) => {
    const body = await buffer(req).catch(() => undefined);
    if (!body) return;
    const { method, url, headers, rawHeaders, socket } = req;
    rig.seen.push({ method, url, headers, rawHeaders, body: body.toString("latin1"), port: socket.remotePort });
    rig.answer(req, res);
  });
  const peer = { host: "api.test", port: await listen(scope, rig.host) };
  rig.authority = `api.test:${peer.port}`;
  rig.credentials = new Credentials(
    [
      { name: "KEY", placeholder: PLACEHOLDER, hosts: [peer] },
      { name: "OTHER", placeholder: OTHER.placeholder, hosts: [{ host: "api.test", port: 1 }] },
    ],
    ["x-own-key"],
  );
  rig.credentials.set("KEY", VALUE);
  rig.credentials.set("OTHER", OTHER.value);
  const authority = new Authority(native.createSharedMemory("authority", 4096));
  rig.terminator = new Terminator(authority, {
    credentials: rig.credentials,
    trust: tls.createSecureContext({ ca: root.cert }),
    lookup: (_name, _options, done) => done(null, [{ address: "127.0.0.1", family: 4 }]),
    warn: (problem) => rig.warnings.push(problem),
  });
  const port = await listen(
    scope,
    net.createServer((socket) => rig.terminator.accept(socket, peer)),
  );
  rig.client = { host: "127.0.0.1", port, servername: "api.test", ca: authority.certificate };

  /** Resolves with the response once its head has come. */
  rig.open = async ({ headers, body, ...options } = {}) => {
    const all = { host: rig.authority, authorization: `Bearer ${PLACEHOLDER}`, ...headers };
    const [response] = await once(https.request({ ...rig.client, headers: all, ...options }).end(body), "response");
    return response;
  };
  rig.request = async (options) => {
    const response = await rig.open(options);
    return Object.assign(response, { text: (await buffer(response)).toString("latin1") });
  };
  /** Sends bytes, and resolves with all that comes back before the connection closes. */
  rig.raw = (bytes) =>
    new Promise((resolve) => {
      let text = "";
      const socket = tls.connect(rig.client).setEncoding("latin1");
      socket.on("data", (piece) => (text += piece)).on("error", () => {});
      socket.on("close", () => resolve(text)).write(bytes, "latin1");
    });
  return rig;
}
