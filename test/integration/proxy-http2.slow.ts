// Upstreams that speak HTTP/2, gRPC's among them, alone and on a cluster's front.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { text } from "node:stream/consumers";
import * as suite from "node:test";
import { describe, test } from "node:test";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { WebSocketServer } from "ws";
import { makeCertificate } from "../support/certificates.ts";
import { connectTls, RawClient } from "../support/client.ts";
import { startCluster } from "../support/cluster.ts";
import { connectHttp2, requestHttp2, responseOf } from "../support/http2.ts";
import { lengthOf, MiB, openRequest, openWebSocket, pour, whenStalled } from "../support/passing-through.ts";
import { listening } from "../support/peers.ts";
import { site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const { NGHTTP2_REFUSED_STREAM, NGHTTP2_HTTP_1_1_REQUIRED, NGHTTP2_INTERNAL_ERROR, NGHTTP2_CANCEL } = http2.constants;
const certificate = await makeCertificate();
const pem = { cert: Buffer.from(certificate.cert), key: Buffer.from(certificate.key) };

const method = (name, requestStream, responseStream) => ({
  path: `/test.Words/${name}`,
  requestStream,
  responseStream,
  requestSerialize: Buffer.from,
  responseSerialize: Buffer.from,
  requestDeserialize: String,
  responseDeserialize: String,
});
const WORDS = { shout: method("Shout", false, false), chat: method("Chat", true, true) };
const WordsClient = grpc.makeGenericClientConstructor({ ...WORDS, absent: method("Absent", false, false) }, "Words");
const chats = [];

async function startGrpc(credentials) {
  const server = new grpc.Server();
  const trailers = grpc.Metadata.fromHttp2Headers({ "x-cost": "7" });
  server.addService(WORDS, {
    shout({ request, metadata }, done) {
      if (request === "fail") done({ code: grpc.status.NOT_FOUND, details: "no such wörd", metadata: trailers });
      else done(null, request.toUpperCase() + metadata.get("x-mark"), trailers);
    },
    chat(call) {
      chats.push(call);
      call.on("data", (word) => call.write(word.toUpperCase())).on("end", () => call.end(trailers));
    },
  });
  suite.after(() => server.forceShutdown());
  return promisify(server.bindAsync).call(server, "127.0.0.1:0", credentials);
}

const arrivals = [];
const arrivalAt = (url, index = 0) =>
  until(() => arrivals.filter(({ req }) => req.url === url)[index], `${url} to reach the upstream`);

/** Leaves paths with "manual" in them for the test to answer. */
async function reflect(req, res) {
  const { url, httpVersion, headers, stream, socket } = req;
  arrivals.push({ req, res, stream: stream?.on("error", () => {}), session: stream?.session, socket });
  if (url.includes("manual")) return;
  if (url.includes("old-only") && stream) return stream.close(NGHTTP2_HTTP_1_1_REQUIRED);
  const body = await text(req).catch(() => undefined);
  res.end(JSON.stringify({ url, httpVersion, headers, body, trailers: req.trailers }));
}

const portOf = async (server) => (await listening(suite, server)).port;
const both = http2.createSecureServer({ ...pem, allowHTTP1: true }, reflect);
new WebSocketServer({ server: both }).on("connection", (peer) => peer.on("message", (message) => peer.send(message)));
const urls = {
  h2c: `h2c://127.0.0.1:${await portOf(http2.createServer({ maxSessionMemory: 100 }, reflect))}/`,
  narrow: `h2c://127.0.0.1:${await portOf(http2.createServer({ settings: { maxConcurrentStreams: 2 } }, reflect))}/`,
  both: `https://localhost:${await portOf(both)}/`,
  old: `https://localhost:${await portOf(https.createServer(pem, reflect))}/`,
  mistaken: `h2c://127.0.0.1:${await portOf(http.createServer(reflect))}/`,
};
const plainGrpc = await startGrpc(grpc.ServerCredentials.createInsecure());
const secureGrpc = await startGrpc(
  grpc.ServerCredentials.createSsl(null, [{ cert_chain: pem.cert, private_key: pem.key }]),
);

const files = { "ca.pem": pem.cert, "keys/cert.pem": pem.cert, "keys/key.pem": pem.key };
const config = (global = "") => `
domain older.test {
  attach main
  proxy_http2 no
  proxy / ${urls.both}
}
${site({
  load: "",
  tls: true,
  global: `http_body_max 1g\nproxy_ca ca.pem\n${global}`,
  routes: `
    certfile keys/cert.pem
    certkey keys/key.pem
    ${Object.entries(urls)
      .map(([name, url]) => `proxy /${name}/ ${url}`)
      .join("\n")}
    proxy /second/ ${urls.mistaken} ${urls.h2c}
    proxy /test.Words/ h2c://127.0.0.1:${plainGrpc}
    proxy /secure/ https://localhost:${secureGrpc}/`,
})}`;

/** Declared once all servers run, because the file's clean-up begins as soon as no test is left. */
const suites = new Map();
for (const [arrangement, start] of Object.entries({ alone: startServer, "in a cluster": startCluster })) {
  const server = await start(suite, { files, config: config() });
  const seen = async (path, options) => (await server.request(path, options)).json();

  suites.set(arrangement, () => {
    suite.beforeEach(() => arrivals.splice(0));

    for (const [scheme, prefix] of Object.entries({ h2c: "", https: "/secure" })) {
      const connect = (t) => {
        const methods = Object.entries(WordsClient.service).map(([name, each]) => [
          name,
          { ...each, path: prefix + each.path },
        ]);
        const Client = grpc.makeGenericClientConstructor(Object.fromEntries(methods), "Words");
        const options = {
          "grpc.ssl_target_name_override": "localhost",
          "grpc.default_authority": "localhost",
          "grpc.enable_http_proxy": 0,
        };
        const client = new Client(`127.0.0.1:${server.port()}`, grpc.credentials.createSsl(pem.cert), options);
        t.after(() => client.close());
        return client;
      };

      test(`gRPC by ${scheme}: a call keeps its metadata, its trailers and its errors`, async (t) => {
        const client = connect(t);
        const call = async (name, word) => {
          let reply;
          const pending = client[name](word, grpc.Metadata.fromHttp2Headers({ "x-mark": "!" }), (_error, value) => {
            reply = value;
          });
          const [{ code, details, metadata }] = await once(pending, "status");
          return [code, reply ?? details, ...metadata.get("x-cost")];
        };
        assert.deepEqual(await call("shout", "hi"), [grpc.status.OK, "HI!", "7"]);
        assert.equal((await call("shout", "a".repeat(3 * MiB)))[1].length, 3 * MiB + 1);
        assert.deepEqual(await call("shout", "fail"), [grpc.status.NOT_FOUND, "no such wörd", "7"]);
        assert.equal((await call("absent", ""))[0], grpc.status.UNIMPLEMENTED);
      });

      test(`gRPC by ${scheme}: both directions stream at once, and a cancellation arrives`, async (t) => {
        const client = connect(t);
        const chat = client.chat();
        for (const word of ["one", "two"]) {
          chat.write(word);
          assert.deepEqual(await once(chat, "data"), [word.toUpperCase()]);
        }
        const [{ code, metadata }] = await once(chat.end().resume(), "status");
        assert.deepEqual([code, metadata.get("x-cost")], [grpc.status.OK, ["7"]]);

        const cancelled = client.chat().on("error", () => {});
        cancelled.write("three");
        await once(cancelled, "data");
        cancelled.cancel();
        await until(() => chats.at(-1).cancelled, "the upstream's call to be cancelled");
      });
    }

    for (const name of ["h2c", "both"]) {
      test(`${name}: requests of both versions arrive by HTTP/2, and share one connection`, async (t) => {
        const session = await connectHttp2(t, server.url());
        const post = { method: "POST", body: "sent", headers: { "x-a": "transfer-encoding" } };
        const chunked = { ...post, headers: { ...post.headers, "transfer-encoding": "chunked" } };
        const path = `/${name}/a%2Fb?c`;
        const answers = [server.request(path, post), server.request(path, chunked), requestHttp2(session, path, post)];
        for (const answer of await Promise.all(answers)) {
          const { url, httpVersion, body, headers } = answer.json();
          const authority = name === "h2c" ? `127.0.0.1:${server.port()}` : new URL(urls.both).host;
          assert.deepEqual(
            [url, httpVersion, body, headers[":authority"], headers["x-real-ip"], headers["x-a"]],
            ["/a%2Fb?c", "2.0", "sent", authority, "127.0.0.1", "transfer-encoding"],
          );
        }
        assert.equal(new Set(arrivals.map((each) => each.session)).size, 1);
        assert.equal((await server.request(path, { method: "HEAD" })).status, 200);
      });
    }

    test("https keeps to HTTP/1.1 for a server without HTTP/2, a WebSocket, a login, a demand, and proxy_http2 no", async (t) => {
      const answers = await Promise.all([
        ...[1, 2, 3].map(() => seen("/old/")),
        seen("/both/", { headers: { authorization: "NTLM hello" } }),
        seen("/both/old-only", { method: "POST", body: "kept" }),
        seen("/", { servername: "older.test", headers: { host: "older.test" } }),
      ]);
      assert.deepEqual(
        answers.map(({ httpVersion }) => httpVersion),
        Array(6).fill("1.1"),
      );
      assert.equal(answers[4].body, "kept");
      assert.equal(
        await (await openWebSocket(t, server.url("/both/"), { rejectUnauthorized: false })).ask("echo"),
        "echo",
      );
      assert.equal((await seen("/both/")).httpVersion, "2.0");
    });

    test("a later connection to an https upstream resumes the session", async () => {
      await seen("/old/");
      // A login always has a new connection.
      const answer = server.request("/old/manual", { headers: { authorization: "NTLM hello" } });
      const { res, socket } = await arrivalAt("/manual");
      assert.ok(socket.isSessionReused());
      res.end();
      await answer;
    });

    test("a request's trailers arrive from both versions, without those that could pass for a guarded header", async (t) => {
      const trailers = { "x-sum": "1", "x-real-ip": "192.0.2.1", authorization: "forged", "x-role": "admin" };
      const session = await connectHttp2(t, server.url());
      const stream = session.request(
        { ":method": "POST", ":path": "/h2c/", "x-role": "guest" },
        { waitForTrailers: true },
      );
      stream.on("wantTrailers", () => stream.sendTrailers(trailers)).end("body");
      const { outgoing, response } = openRequest(t, server.url("/h2c/"), {
        method: "POST",
        headers: { "x-role": "guest" },
      });
      outgoing.write("body");
      outgoing.addTrailers(trailers);
      outgoing.end();
      for (const answer of [(await responseOf(stream)).text, await text(await response)]) {
        assert.deepEqual(JSON.parse(answer).trailers, { "x-sum": "1" });
      }
    });

    test("hints and trailers reach an HTTP/1.1 client, also around a body with a length", async () => {
      const client = new RawClient(await connectTls(server.port()));
      client.send("GET /h2c/manual HTTP/1.1\r\nhost: localhost\r\nte: trailers\r\nconnection: te, close\r\n\r\n");
      const { res } = await arrivalAt("/manual");
      res.writeEarlyHints({ link: "</a.css>; rel=preload" });
      await client.waitFor(/^HTTP\/1.1 103 Early Hints\r\nlink: <\/a.css>; rel=preload\r\n\r\n$/);
      res.addTrailers({ "x-sum": "42" });
      res.writeHead(200, { "content-length": 2 }).end("ok");
      assert.match(await client.closed(), /\r\n\r\n2\r\nok\r\n0\r\nx-sum: 42\r\n\r\n$/);
    });

    test("each direction is held back by its reader, while other requests on the connection go on", async (t) => {
      const { outgoing, response } = openRequest(t, server.url("/h2c/manual"), { method: "POST" });
      const upload = pour(outgoing, 48 * MiB);
      const { req, res, session } = await arrivalAt("/manual");
      const download = pour(res, 48 * MiB);
      await response;
      for (const progress of [upload, download]) assert.ok((await whenStalled(() => progress.sent)) < 32 * MiB);
      assert.equal((await seen("/h2c/beside")).url, "/beside");
      assert.equal(arrivals.at(-1).session, session);
      assert.equal(await lengthOf(req), 48 * MiB);
      assert.equal(await lengthOf(await response), 48 * MiB);
    });

    test("more requests than the upstream takes at once get more connections", async () => {
      const answers = [0, 1, 2, 3, 4].map(() => server.request("/narrow/manual"));
      await arrivalAt("/manual", 4);
      assert.equal(new Set(arrivals.map((each) => each.session)).size, 3);
      for (const { res } of arrivals) res.end("ok");
      assert.deepEqual(
        (await Promise.all(answers)).map((answer) => answer.text),
        Array(5).fill("ok"),
      );
    });

    test("a refused request is sent again with its body, but not for ever, and one that was reset is not", async () => {
      const answer = server.request("/h2c/manual/refused", { method: "POST", body: "order" });
      (await arrivalAt("/manual/refused")).stream.close(NGHTTP2_REFUSED_STREAM);
      const { req, res } = await arrivalAt("/manual/refused", 1);
      res.end(await text(req));
      assert.equal((await answer).text, "order");

      for (const [code, tries] of [
        [NGHTTP2_REFUSED_STREAM, 4],
        [NGHTTP2_INTERNAL_ERROR, 1],
      ]) {
        arrivals.splice(0);
        const failing = server.request("/h2c/manual", { method: "POST", body: "order" });
        for (let index = 0; index < tries; index++) (await arrivalAt("/manual", index)).stream.close(code);
        assert.deepEqual([(await failing).status, arrivals.length], [502, tries]);
      }
    });

    test("after a GOAWAY, what is under way ends and the next request has a new connection", async () => {
      const answer = server.request("/h2c/manual");
      const { res, session } = await arrivalAt("/manual");
      session.goaway();
      await until(async () => (await seen("/h2c/next")) && arrivals.at(-1).session !== session, "a new connection");
      res.end("whole");
      assert.equal((await answer).text, "whole");
      await until(() => session.destroyed, "the old connection to close");
    });

    test("either end's breaking off reaches the other", async (t) => {
      for (const [index, cut] of [
        ({ stream }) => stream.destroy(new Error()),
        ({ session }) => session.destroy(new Error()),
      ].entries()) {
        const { outgoing, response } = openRequest(t, server.url(`/h2c/manual/${index}`));
        outgoing.end();
        const arrival = await arrivalAt(`/manual/${index}`);
        arrival.res.write("part");
        const body = text(await response);
        cut(arrival);
        await assert.rejects(body, { code: "ECONNRESET" });
      }
      const { outgoing } = openRequest(t, server.url("/h2c/manual/left"), { method: "POST" });
      outgoing.write("part");
      const { stream } = await arrivalAt("/manual/left");
      outgoing.destroy();
      await until(() => stream.rstCode === NGHTTP2_CANCEL, "the upstream's stream to be cancelled");
    });

    test("an h2c upstream that speaks HTTP/1.1 is named in the log, and passed over", async () => {
      assert.equal((await server.request("/mistaken/")).status, 502);
      await server.waitForLog(/^upstream h2c:.* failed: it does not speak HTTP\/2/);
      assert.equal((await seen("/second/", { method: "POST", body: "kept" })).body, "kept");
    });

    test("no worker has ended, and the sandbox has denied nothing", () => {
      assert.doesNotMatch(
        server.logs.map(({ msg }) => msg).join("\n"),
        /sandbox denied|uncaught|(connection|session) failed/,
      );
    });
  });
}
for (const [arrangement, declare] of suites) describe(arrangement, declare);

test("a silent stream gives 504, and its connection takes no more requests", async (t) => {
  const server = await startServer(t, { files, config: config("proxy_timeout 500ms") });
  assert.equal((await server.request("/h2c/manual/silent")).status, 504);
  const { session } = await arrivalAt("/manual/silent");
  await server.request("/h2c/after");
  assert.notEqual((await arrivalAt("/after")).session, session);
});
