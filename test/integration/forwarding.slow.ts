// What passes through the server arrives as it was sent: at an upstream and at a mount, alone and in a cluster.
import assert from "node:assert/strict";
import http from "node:http";
import net from "node:net";
import { text } from "node:stream/consumers";
import * as suite from "node:test";
import { describe, test } from "node:test";
import tls from "node:tls";
import { makeCertificate } from "../support/certificates.ts";
import { connectTls, keepAliveAgent, RawClient } from "../support/client.ts";
import { startCluster } from "../support/cluster.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { MEMBERS, MiB, openRequest, pour } from "../support/passing-through.ts";
import { listening } from "../support/peers.ts";
import { site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const asBytes = (string) => Buffer.from(string).toString("latin1");
const WORDS = { latin1: "Geprüft", utf8: asBytes("Geprüft €") };

const app = `
import { text } from "node:stream/consumers";
const WORDS = ${JSON.stringify(WORDS)};
export const isMember = (value) => value === "member";
export const isOutsideVault = (req) => !req.path.startsWith("/judged/vault/");
export const hello = () => "hello";
export async function listener(req, res) {
  const [, verb, name] = req.url.split("/");
  if (verb === "words") {
    const value = WORDS[name];
    return res.writeHead(200, value, { "x-word": value }).end(Buffer.from("ok"));
  }
  if (verb === "early") {
    res.writeHead(401).end("refused", () => name === "closes" && req.socket.destroy());
    return name === "resets" ? req.socket.destroy() : name === "unsized" && req.socket.end();
  }
  res.end(JSON.stringify({ method: req.method, url: req.url, headers: req.headers, body: await text(req) }));
}
export const fetcher = {
  async fetch(request) {
    const { pathname, search } = new URL(request.url);
    const headers = Object.fromEntries(request.headers);
    return Response.json({ method: request.method, url: pathname + search, headers, body: await request.text() });
  },
};`;

/** Node's server takes only the methods that it knows, and closes more politely than others do. */
function byHand(socket, plain = socket) {
  let received = "";
  const answer = (head, body) =>
    socket.write(`HTTP/1.1 ${head}\r\ncontent-length: ${body.length}\r\n\r\n${body}`, "latin1");
  socket.on("error", () => {});
  socket.on("data", (bytes) => {
    received += bytes.toString("latin1");
    const end = received.indexOf("\r\n\r\n");
    if (end < 0) return;
    const [line, ...fields] = received.slice(0, end).split("\r\n");
    const [method, url] = line.split(" ");
    const headers = {};
    for (const [, name, value] of fields.map((field) => /^(.*?): (.*)$/s.exec(field))) {
      headers[name] = name in headers ? `${headers[name]}, ${value}` : value;
    }
    const [, verb, name] = url.split("/");
    if (verb === "early") {
      socket.removeAllListeners("data").pause();
      const challenge = headers.authorization ? "\r\nwww-authenticate: NTLM challenge" : "";
      const head =
        { unsized: "HTTP/1.0 401 No", accepts: "HTTP/1.0 200 OK" }[name] ?? "HTTP/1.1 401 No\r\ncontent-length: 7";
      const close = { stays() {}, closes: () => socket.destroy() }[name] ?? (() => plain.resetAndDestroy());
      return socket.write(`${head}${challenge}\r\n\r\nrefused`, close);
    }
    const body = received.slice(end + 4);
    if (body.length < Number(headers["content-length"] ?? 0)) return;
    received = "";
    if (verb === "words") {
      const value = WORDS[name];
      return answer(`200 ${value}\r\nx-word: ${value}`, "ok");
    }
    answer("200 OK", asBytes(JSON.stringify({ method, url, headers, body })));
  });
}

/** As IIS does it: both steps must come on one connection, which is then that user's. */
async function logIn(req, res) {
  const { socket } = req;
  const [scheme, token] = req.headers.authorization?.split(" ") ?? [];
  logins.add(socket);
  if (token === "hello") {
    socket.isChallenged = true;
    return res.writeHead(401, { "www-authenticate": `${scheme} challenge` }).end("go on");
  }
  if (token && socket.isChallenged) socket.user = token;
  if (req.headers["x-ticket"]) {
    socket.user = req.headers["x-ticket"];
    res.setHeader("persistent-auth", "true");
  }
  if (!socket.user) return res.writeHead(401, { "www-authenticate": ["Negotiate", "NTLM"] }).end();
  res.end(`${socket.user} ${(await text(req)).length}`);
}
const logins = new Set();

const certificate = await makeCertificate();
const secureContext = tls.createSecureContext(certificate);
const portOf = async (server) => (await listening(suite, server)).port;
const plain = `http://127.0.0.1:${await portOf(net.createServer(byHand))}/`;
const secured = (socket) => byHand(new tls.TLSSocket(socket, { isServer: true, secureContext }), socket);
const secure = `https://localhost:${await portOf(net.createServer(secured))}/`;
const loginServer = async () => `http://127.0.0.1:${await portOf(http.createServer({ keepAliveTimeout: 0 }, logIn))}`;
const loginServers = `${await loginServer()} ${await loginServer()}`;

const TRUSTED = { localAddress: "127.0.0.2" };
const files = { "ca.pem": certificate.cert };
const config = (global = "") =>
  site({
    tls: true,
    handlers: ["hello"],
    global: `
      http_body_max 1g
      proxy_ca ca.pem
      trusted_proxies ${TRUSTED.localAddress}
      validator outside function isOutsideVault
      authentication judge {
        authentication_type request
        authentication_validator outside
      }
      ${MEMBERS}
      ${global}`,
    routes: `
      return ^/[a-z]+/admin$ 403
      route /proxy/page {
        handler hello
        methods get
      }
      proxy /proxy/ ${plain}
      proxy /proxy/members/ ${plain} members
      proxy /whole/ ${plain.slice(0, -1)}
      proxy /judged/ ${plain} judge
      proxy /tls/ ${secure}
      proxy /login/ ${loginServers}
      mount /listener/ listener
      mount /listener/members/ listener members
      mount /fetch/ fetcher
      mount /fetch/members/ fetcher members`,
  });

for (const [arrangement, start] of Object.entries({ alone: startServer, "in a cluster": startCluster })) {
  const server = await start(suite, { app, files, config: config() });
  const seen = async (path, options) => (await server.request(path, options)).json();

  describe(arrangement, () => {
    for (const kind of ["proxy", "listener", "fetch"]) {
      test(`${kind}: the path arrives byte for byte, over both versions`, async (t) => {
        const session = await connectHttp2(t, server.url());
        for (const path of [
          "/projects/group%2Frepo",
          "/@scope%2fname/-/a.tgz?x=%2f",
          "/app;jsessionid=1",
          "/;jsessionid=1",
          "/fetch/https://a.test/x",
          "/a//b//",
          "//a",
          "/%7Ea%41/%c3%a9/a+b%2Bc%20d/[1]|,=%3D",
          "/100%2525/a%5Cb./c%3Fd%23e",
          ...(kind === "fetch" ? [] : ["/a\\b", '/{"a"}', "/a?"]),
        ]) {
          assert.equal((await seen(`/${kind}${path}`)).url, path);
          assert.equal((await requestHttp2(session, `/${kind}${path}`)).json().url, path);
        }
        assert.equal((await seen(`https://localhost/${kind}/a%2Fb?c`)).url, "/a%2Fb?c");
      });

      test(`${kind}: a path that could be read as a guarded one arrives normalised`, async () => {
        for (const [sent, received] of [
          ["/a/./b%2Fc/../d", "/a/b/d"],
          ["/a%2F..%2Fb", "/b"],
          ["/a/..;/b", "/a/..%3B/b"],
          ["/admin;a", "/admin%3Ba"],
          ["/ADMIN;a", "/ADMIN%3Ba"],
          ["/admin/;a", "/admin/%3Ba"],
          ["/admin.;a", "/admin.%3Ba"],
          ["/%2561dmin;a", "/%2561dmin%3Ba"],
          ["//host/admin", "/host/admin"],
          ["/members;a/b", "/members%3Ba/b"],
          ["/members\\b", "/members%5Cb"],
        ]) {
          assert.equal((await seen(`/${kind}${sent}`)).url, received);
        }
        const member = { headers: { "x-role": "member" } };
        assert.equal((await seen(`/${kind}/members/a%2Fb`, member)).url, "/a%2Fb");
        assert.equal((await seen(`/${kind}/members%2Fa%2Fb`, member)).url, "/a/b");
      });

      test(`${kind}: any token is a method, over both versions and pipelined`, async (t) => {
        const methods = ["QUERY", "BAN", "VERSION-CONTROL", "GETALL", "PLAY", "x!#$%&'*+.^_`|~9", "PROPFIND"];
        const session = await connectHttp2(t, server.url());
        for (const method of methods) {
          const arrived = (
            await requestHttp2(session, `/${kind}/`, { method, headers: { "content-length": 2 }, body: "PO" })
          ).json();
          assert.deepEqual([arrived.method, arrived.body], [method, "PO"]);
        }
        const client = new RawClient(await connectTls(server.port()));
        const request = (method) => `${method} /${kind}/ HTTP/1.1\r\nhost: localhost\r\ncontent-length: 2\r\n\r\nPO`;
        client.send(
          `${methods.map(request).join("")}BAN /hello HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n`,
        );
        const answers = await client.closed();
        assert.deepEqual(answers.match(/(?<="method":")[^"]*/g), methods);
        assert.equal(answers.match(/"body":"PO"/g).length, methods.length);
        assert.match(answers, /HTTP\/1.1 405 /);
      });

      test(`${kind}: a trusted proxy's forwarding headers are passed on, and nobody else's`, async () => {
        const passed = {
          "x-forwarded-host": "shop.test",
          "x-forwarded-port": "8443",
          "x-forwarded-user": "ann",
          "x-forwarded-proto": "http",
          forwarded: "for=192.0.2.7",
        };
        const never = { x_forwarded_user: "eve", "x-forwarded_host": "eve.test", proxy: "eve.test" };
        const headers = { ...passed, ...never, "x-forwarded-prefix": "/outer/" };
        const forwarding = async (options) =>
          Object.fromEntries(
            Object.entries((await seen(`/${kind}/`, options)).headers).filter(([name]) => /forw|real|proxy/.test(name)),
          );
        const client = (address) => ({ "x-forwarded-for": address, "x-real-ip": address });
        const named = { ...headers, "x-forwarded-for": "198.51.100.1, 192.0.2.7", "x-real-ip": "198.51.100.1" };
        const trusted = { ...passed, "x-forwarded-prefix": `/outer/${kind}` };
        assert.deepEqual(await forwarding({ headers: named, ...TRUSTED }), { ...trusted, ...client("192.0.2.7") });
        assert.deepEqual(await forwarding({ headers, ...TRUSTED }), { ...trusted, ...client(TRUSTED.localAddress) });
        assert.deepEqual(await forwarding({ headers: { ...named, "x-forwarded-for": TRUSTED.localAddress } }), {
          "x-forwarded-host": `127.0.0.1:${server.port()}`,
          "x-forwarded-proto": "https",
          "x-forwarded-prefix": `/${kind}`,
          ...client("127.0.0.1"),
        });
      });
    }

    for (const kind of ["proxy", "tls", "listener"]) {
      test(`${kind}: an answer that comes before a large body has been read reaches the client`, async (t) => {
        const session = await connectHttp2(t, server.url());
        for (const ending of ["stays", "closes", "resets", "unsized"]) {
          for (let round = 0; round < 10; round++) {
            const headers = round % 2 ? { "content-length": 64 * MiB } : {};
            const { outgoing, response } = openRequest(t, server.url(`/${kind}/early/${ending}`), {
              method: "POST",
              headers,
            });
            pour(outgoing, 64 * MiB);
            const answer = await response;
            assert.deepEqual([ending, answer.statusCode, await text(answer)], [ending, 401, "refused"]);
            outgoing.destroy();
          }
          const options = { method: "POST", body: Buffer.alloc(4 * MiB) };
          const answer = await requestHttp2(session, `/${kind}/early/${ending}`, options);
          assert.deepEqual([ending, answer.status, answer.text], [ending, 401, "refused"]);
        }
      });

      test(`${kind}: bytes beyond ASCII in a status line or a header are no fault, and stay as they are`, async (t) => {
        const session = await connectHttp2(t, server.url());
        for (const [name, value] of Object.entries(WORDS)) {
          const path = `/${kind}/words/${name}`;
          for (const { status, headers } of [await server.request(path), await requestHttp2(session, path)]) {
            assert.deepEqual([status, headers["x-word"]], [200, value]);
          }
          for (const body of ["", "a"]) {
            const client = new RawClient(await connectTls(server.port()));
            const fields = `content-length: ${body.length}\r\nx-word: ${value}\r\ncontent-disposition: ${value}`;
            client.send(`PUT /${kind}/ HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n${fields}\r\n\r\n${body}`);
            const { headers } = JSON.parse(Buffer.from(/\{.*\}/.exec(await client.closed())[0], "latin1"));
            assert.deepEqual([headers["x-word"], headers["content-disposition"]], [value, value]);
          }
        }
      });
    }

    test("an early answer that a reset may have cut short does not pass for whole", async (t) => {
      for (let round = 0; round < 10; round++) {
        const { outgoing, response } = openRequest(t, server.url("/proxy/early/accepts"), { method: "POST" });
        pour(outgoing, 64 * MiB);
        await assert.rejects(text(await response), { code: "ECONNRESET" });
      }
    });

    test("a prefix that is not replaced arrives too, and one in another spelling is normalised", async () => {
      assert.equal((await seen("/whole//a%2Fb;c")).url, "/whole//a%2Fb;c");
      assert.equal((await seen("/%77hole/a%2Fb")).url, "/whole/a/b");
    });

    test("an authentication that judges by the path gets the upstream the path that it saw", async () => {
      assert.equal((await server.request("/judged/vault/a")).status, 403);
      assert.equal((await seen("/judged/vault;a/b")).url, "/vault%3Ba/b");
    });

    test("a method keeps its case, and passes no route or mounted application by it", async (t) => {
      const session = await connectHttp2(t, server.url());
      assert.equal((await requestHttp2(session, "/proxy/", { method: "get" })).json().method, "get");
      for (const [method, path, status] of [
        ["get", "/proxy/page", 405],
        ["post", "/listener/", 501],
        ["Post", "/fetch/", 501],
        ["track", "/fetch/", 501],
        ["connect", "/proxy/", 501],
      ]) {
        assert.equal((await requestHttp2(session, path, { method })).status, status, method);
      }
    });

    const step = async (agent, authorization, { headers, ...options } = {}) => {
      const given = authorization ? { ...headers, authorization } : headers;
      const { status, text } = await server.request("/login/", { agent, headers: given, ...options });
      return status === 200 ? text : status;
    };

    test("a connection that an upstream has authenticated serves the client connection that logged in, and no other", async (t) => {
      for (const scheme of ["NTLM", "Negotiate", "ntlm"]) {
        const [ann, bob, eve] = [1, 2, 3].map(() => keepAliveAgent(t, server.url()));
        logins.clear();
        assert.deepEqual([await step(ann), await step(ann, `${scheme} hello`)], [401, 401]);
        assert.deepEqual([await step(bob, `${scheme} hello`), await step(eve, `${scheme} eve`)], [401, 401]);
        assert.deepEqual([await step(ann, `${scheme} ann`), await step(bob, `${scheme} bob`)], ["ann 0", "bob 0"]);
        for (let round = 0; round < 3; round++) {
          const answers = [await step(ann), await step(eve), await step(false), await step(bob)];
          assert.deepEqual(answers, ["ann 0", 401, 401, "bob 0"]);
        }
        ann.destroy();
        const socketOf = (user) => [...logins].find((socket) => socket.user === user);
        await until(() => socketOf("ann").destroyed, "the upstream's connection to close with the client's");
        assert.equal(await step(bob), "bob 0");
      }
    });

    test("a login works over HTTP/2, and with a large body in each step", async (t) => {
      const session = await connectHttp2(t, server.url());
      const body = Buffer.alloc(16 * MiB);
      const post = (authorization) =>
        requestHttp2(session, "/login/", { method: "POST", headers: { authorization }, body });
      assert.equal((await post("NTLM hello")).text, "go on");
      assert.equal((await post("NTLM ann")).text, `ann ${body.length}`);

      const agent = keepAliveAgent(t, server.url());
      assert.equal(await step(agent, "NTLM hello", { method: "POST", body }), 401);
      assert.equal(await step(agent, "NTLM bob", { method: "POST", body }), `bob ${body.length}`);
    });

    test("a challenge arrives even if the upstream never takes the body", async (t) => {
      for (const ending of ["stays", "closes", "resets"]) {
        const options = { method: "POST", headers: { authorization: "NTLM hello" } };
        const { outgoing, response } = openRequest(t, server.url(`/proxy/early/${ending}`), options);
        pour(outgoing, 64 * MiB);
        const answer = await response;
        assert.deepEqual([answer.statusCode, await text(answer)], [401, "refused"]);
      }
    });

    test("a login is not inherited by a trusted proxy's next client, or when only the answer tells of it", async (t) => {
      const agent = keepAliveAgent(t, server.url());
      const from = (address) => ({ ...TRUSTED, headers: { "x-forwarded-for": address } });
      await step(agent, "NTLM hello", from("192.0.2.1"));
      assert.equal(await step(agent, "NTLM ann", from("192.0.2.1")), "ann 0");
      assert.equal(await step(agent, undefined, from("192.0.2.2")), 401);

      assert.equal(await step(false, undefined, { headers: { "x-ticket": "ann" } }), "ann 0");
      assert.deepEqual([await step(false), await step(false)], [401, 401]);
    });

    test("proxy_path normalised gives upstreams and mounts the form that rules see", async (t) => {
      const normalising = await start(t, { app, files, config: config("proxy_path normalised") });
      for (const kind of ["proxy", "listener", "fetch"]) {
        assert.equal((await normalising.request(`/${kind}/a%2Fb;c//%64`)).json().url, "/a/b%3Bc/d");
      }
    });

    test("no worker has ended, and the sandbox has denied nothing", () => {
      assert.doesNotMatch(server.logs.map(({ msg }) => msg).join("\n"), /sandbox denied|uncaught/);
    });
  });
}
