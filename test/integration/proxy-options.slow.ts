// A domain's proxy_ lines and early hints, for upstreams and apps, alone and on a cluster's front.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import * as suite from "node:test";
import { describe, test } from "node:test";
import { appBlock } from "../support/apps.ts";
import { makeCertificate } from "../support/certificates.ts";
import { connectTls, RawClient } from "../support/client.ts";
import { startCluster } from "../support/cluster.ts";
import { connectHttp2, requestHttp2, responseOf } from "../support/http2.ts";
import { MiB, openRequest, pour, whenStalled } from "../support/passing-through.ts";
import { listening } from "../support/peers.ts";
import { site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

/** Runs in this process for the upstreams, and as source for the app. */
function serve(server, name) {
  const state = { health: 200, probes: [], held: [], tunnels: [] };
  server.on("request", (req, res) => {
    const { url, headers, socket } = req;
    if (url === "/health?deep") {
      state.probes.push(headers);
      return state.health && res.writeHead(state.health).end("state");
    }
    if (url === "/hold") return state.held.push(res);
    if (url === "/sicken") state.health = 503;
    if (url === "/hints") {
      res.writeProcessing();
      res.writeEarlyHints({ link: "</a.css>; rel=preload" });
      return state.held.push(res);
    }
    if (url === "/release") for (const held of state.held.splice(0)) held.end("page");
    for (let count = 0; url === "/flood" && count < 50; count++) res.writeEarlyHints({ link: "</a>; rel=preload" });
    if (url === "/trailers") {
      res.write("body");
      res.addTrailers({ "x-sum": "42", "keep-alive": "1" });
      return res.end();
    }
    res.end(JSON.stringify({ name, headers, servername: socket.servername }));
  });
  server.on("upgrade", ({ url, headers }, socket, early) => {
    const protocol = url === "/other" ? "h2c" : headers.upgrade;
    state.tunnels.push(socket.on("error", () => {}));
    socket.write(`HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: ${protocol}\r\n\r\nhello ${early}`);
    if (url === "/manual") return;
    socket.on("data", (bytes) => socket.write(String(bytes).toUpperCase())).on("end", () => socket.end(" bye"));
  });
  return state;
}

const certificate = await makeCertificate();
const files = {
  "ca.pem": certificate.cert,
  "shop/server.js": `const server = require("node:http").createServer().listen(3000); (${serve})(server, process.pid);`,
};

async function upstream(name, server = http.createServer(), origin = "http://127.0.0.1") {
  const state = serve(server, name);
  return Object.assign(state, { url: `${origin}:${(await listening(suite, server)).port}/` });
}

/** Declared once all servers run, because the file's clean-up begins as soon as no test is left. */
const suites = new Map();
for (const [arrangement, start] of Object.entries({ alone: startServer, "in a cluster": startCluster })) {
  const [a, b, c] = [await upstream("a"), await upstream("b"), await upstream("c")];
  const [sick, sound] = [await upstream("sick"), await upstream("sound")];
  const secure = await upstream("secure", https.createServer(certificate), "https://localhost");
  const routes = `proxy /app/ app:shop/\nproxy /tls/ ${secure.url}\nproxy / ${a.url}`;
  const domain = (name, lines) => `domain ${name}.test {\nattach main\n${lines}\n}`;
  const all = `proxy / ${a.url} ${b.url} ${c.url}\nproxy /app/ app:pair/`;
  const config = [
    appBlock("shop", "instances 2").replace("app shop", "app pair"),
    domain(
      "own",
      `${routes}
      proxy_header Host inner.test:81
      proxy_header x-token "s3cret $& word"
      proxy_header x-site $host
      proxy_header x-forwarded-proto http
      proxy_header -cookie
      proxy_upgrade tcp SPDY/3.1`,
    ),
    domain("least", `${all}\nproxy_balance least`),
    domain("client", `${all}\nproxy_balance client`),
    domain("turns", `${all}\nproxy_balance turns`),
    domain("pair", all),
    domain(
      "checked",
      `proxy_health /health?deep 100ms\nproxy_header x-token s3cret\nproxy_balance turns
      proxy / ${sick.url} ${sound.url}\nproxy /app/ app:pair/`,
    ),
    site({ load: "", tls: true, routes, global: `proxy_ca ca.pem\nproxy_connect_timeout 2s\n${appBlock("shop")}` }),
  ].join("\n");
  const server = await start(suite, { files, config });
  const ask = (name, path, { headers, ...options } = {}) =>
    server.request(path, { servername: `${name}.test`, headers: { host: `${name}.test`, ...headers }, ...options });
  const nameAt = async (...args) => (await ask(...args)).json().name;
  const namesOf = async (count, next) => {
    const names = [];
    for (let index = 0; index < count; index++) names.push(await next(index));
    return names;
  };
  const upgrade = async (name, path, protocol, rest = "\r\n") => {
    const client = new RawClient(await connectTls(server.port(), { servername: `${name}.test`, allowHalfOpen: true }));
    client.socket.on("end", () => client.socket.end());
    return client.send(
      `POST ${path} HTTP/1.1\r\nhost: ${name}.test\r\nconnection: upgrade\r\nupgrade: ${protocol}\r\n${rest}`,
    );
  };

  suites.set(arrangement, () => {
    for (const prefix of ["/", "/tls/", "/app/"]) {
      test(`${prefix}: proxy_header replaces and removes what the client sent, over both versions`, async (t) => {
        const headers = { "x-token": "forged", x_token: "forged", cookie: "a=1", "x-kept": "yes" };
        const session = await connectHttp2(t, server.url(), { servername: "own.test" });
        for (const answer of [
          await ask("own", prefix, { headers: { ...headers, connection: "x-token" } }),
          await requestHttp2(session, prefix, { headers: { ...headers, ":authority": "own.test" } }),
        ]) {
          const { headers: seen, servername } = answer.json();
          const names = [
            "host",
            "x-token",
            "x_token",
            "cookie",
            "x-kept",
            "x-site",
            "x-forwarded-proto",
            "x-forwarded-host",
          ];
          assert.deepEqual(
            names.map((name) => seen[name]),
            ["inner.test:81", "s3cret $& word", undefined, undefined, "yes", "own.test", "http", "own.test"],
          );
          assert.equal(servername, prefix === "/tls/" ? "localhost" : undefined);
        }
        assert.equal((await ask("other", prefix, { headers })).json().headers["x-token"], "forged");
      });

      test(`${prefix}: a 103 arrives before there is an answer, over both versions, and no other interim does`, async (t) => {
        const interims = [];
        const { outgoing, response } = openRequest(t, server.url(`${prefix}hints`));
        outgoing.on("information", ({ statusCode, headers }) => interims.push([statusCode, headers.link])).end();
        const stream = (await connectHttp2(t, server.url())).request({ ":path": `${prefix}hints` });
        stream.on("headers", (headers) => interims.push([headers[":status"], headers.link]));
        const page = responseOf(stream);
        await until(() => interims.length >= 2, "the hints");
        await server.request(`${prefix}release`);
        assert.deepEqual([(await page).text, (await response).statusCode], ["page", 200]);
        assert.deepEqual(interims, Array(2).fill([103, "</a.css>; rel=preload"]));
      });

      test(`${prefix}: trailers arrive over both versions`, async (t) => {
        const { outgoing, response } = openRequest(t, server.url(`${prefix}trailers`));
        outgoing.end();
        await once((await response).resume(), "end");
        assert.deepEqual((await response).rawTrailers, ["x-sum", "42"]);
        const stream = (await connectHttp2(t, server.url())).request({ ":path": `${prefix}trailers` });
        assert.deepEqual(Object.entries((await once(stream.resume(), "trailers"))[0]), [["x-sum", "42"]]);
      });

      test(`${prefix}: a protocol that proxy_upgrade names is tunnelled, and can be half closed`, async () => {
        for (const [offered, chosen] of Object.entries({ tcp: "tcp", "h2c, spdy/3.1": "spdy/3.1", "TCP/2": "TCP/2" })) {
          const client = await upgrade("own", prefix, offered, "\r\nearly ");
          await client.waitFor(/hello EARLY /);
          client.socket.end("late");
          const [head, rest] = (await client.closed()).split("\r\n\r\n");
          assert.match(head, new RegExp(`^HTTP/1.1 101 .*\r\nupgrade: ${chosen}`, "s"));
          assert.equal(rest, "hello EARLY LATE bye");
        }
      });

      test(`${prefix}: any other upgrade is a plain request, and an upstream cannot switch to one`, async () => {
        for (const [name, protocol] of [
          ["other", "tcp"],
          ["own", "h2c"],
          ["own", "spdy/2"],
        ]) {
          const client = await upgrade(name, prefix, protocol);
          await client.waitFor(/^HTTP\/1.1 200 .*\}$/s);
          assert.doesNotMatch(client.received, /upgrade/);
          client.socket.destroy();
        }
        const client = await upgrade("own", `${prefix}other`, "tcp");
        await client.waitFor(/^HTTP\/1.1 502 /);
        client.socket.destroy();
      });
    }

    test("HTTP/1.0 gets no hints, and nobody a flood of them", async () => {
      for (const [version, count] of Object.entries({ "1.0": 0, 1.1: 8 })) {
        const client = new RawClient(await connectTls(server.port()));
        client.send(`GET /flood HTTP/${version}\r\nhost: localhost\r\nconnection: close\r\n\r\n`);
        assert.equal((await client.closed()).split(" 103 ").length - 1, count);
      }
    });

    test("a tunnel holds a fast end back, in either direction", async (t) => {
      const client = await upgrade("own", "/manual", "tcp");
      t.after(() => client.socket.destroy());
      await client.waitFor(/hello/);
      client.socket.pause();
      for (const end of [client.socket, a.tunnels.at(-1)]) {
        const progress = pour(end, 256 * MiB);
        assert.ok((await whenStalled(() => progress.sent)) < 64 * MiB);
      }
    });

    test("least passes over upstreams that are busy, and takes turns among equals", async () => {
      const held = [ask("least", "/hold"), ask("least", "/hold")];
      await until(() => [a, b, c].filter((each) => each.held.length === 1).length === 2, "two upstreams to be busy");
      const free = ["a", "b", "c"][[a, b, c].findIndex((each) => each.held.length === 0)];
      assert.deepEqual(await namesOf(4, () => nameAt("least", "/")), Array(4).fill(free));
      for (const each of [a, b, c]) each.held.pop()?.end();
      await Promise.all(held);
      assert.deepEqual((await namesOf(3, () => nameAt("least", "/"))).sort(), ["a", "b", "c"]);
    });

    test("client keeps an address with one upstream, as an app does unless it is told to take turns", async () => {
      const from = (name, path) => (index) => nameAt(name, path, { localAddress: `127.0.0.${index + 1}` });
      for (const next of [from("client", "/"), from("pair", "/app/")]) {
        const first = await namesOf(8, next);
        assert.ok(new Set(first).size > 1);
        assert.deepEqual(await namesOf(8, next), first);
        assert.deepEqual(await namesOf(3, () => next(0)), Array(3).fill(first[0]));
      }
      assert.equal(new Set(await namesOf(2, () => nameAt("turns", "/app/"))).size, 2);
    });

    test("an upstream that fails its health check gets no requests until it passes, and with none left there is 503", async () => {
      const change = (each, health, pattern) => {
        each.health = health;
        return server.waitForLog(new RegExp(`^upstream ${each.url} ${pattern}`), server.logs.length);
      };
      const served = async () => [...new Set(await namesOf(4, () => nameAt("checked", "/")))].sort();
      assert.deepEqual(await served(), ["sick", "sound"]);
      await change(sick, 500, "fails its health check: it answered with status 500");
      assert.deepEqual(await served(), ["sound"]);
      await change(sound, 0, "fails its health check: no answer within 2000 ms");
      assert.equal((await ask("checked", "/")).status, 503);
      await Promise.all([change(sick, 302, "passes its health check again"), change(sound, 200, "passes")]);
      assert.deepEqual(await served(), ["sick", "sound"]);
      assert.deepEqual([sick.probes[0].host, sick.probes[0]["x-token"], a.probes], ["checked.test", "s3cret", []]);
    });

    test("an app's instances are checked too", async () => {
      const sickened = await nameAt("checked", "/app/sicken");
      const isAvoided = async () => !(await namesOf(4, () => nameAt("checked", "/app/"))).includes(sickened);
      await until(isAvoided, "the instance to be left out");
    });

    test("no worker has ended, and the sandbox has denied nothing", () => {
      assert.doesNotMatch(server.logs.map(({ msg }) => msg).join("\n"), /sandbox denied|uncaught|connection failed/);
    });
  });
}
for (const [arrangement, declare] of suites) describe(arrangement, declare);

test("an upgrade may have a body, and a stop ends a tunnel", async (t) => {
  const only = await upstream("only");
  const config = site({ load: "", routes: `proxy / ${only.url}\nproxy_upgrade tcp` });
  const server = await startServer(t, { config });

  const client = await RawClient.connect(server.port());
  client.send("POST / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: tcp\r\ncontent-length: 2\r\n\r\n{}more");
  await client.waitFor(/^HTTP\/1.1 101 .*MORE/s);
  await server.stop();
  assert.match(await client.closed(), /MORE$/);
});
