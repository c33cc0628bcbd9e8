import assert from "node:assert/strict";
import { chmodSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import net from "node:net";
import { hostname } from "node:os";
import { text } from "node:stream/consumers";
import { before, describe, test } from "node:test";
import { gzipSync } from "node:zlib";
import { defaultClientName } from "../../processes/worker/runtime/outbound/smtp-options.ts";
import { makeCertificate } from "../support/certificates.ts";
import { RawClient } from "../support/client.ts";
import { invoke, outboundApp, outboundHandlers } from "../support/outbound-app.ts";
import { ftpServer, listening, smtpServer } from "../support/peers.ts";
import { makeDirectory, site, startExample, startServer, suiteScope } from "../support/server.ts";
import { assertErrors, load, withServer } from "../support/settings.ts";
import { until } from "../support/wait.ts";

const LIMIT = 200_000;
const authority = await makeCertificate({ name: "Test CA", ca: true });
const certificate = await makeCertificate({ names: ["localhost", "127.0.0.1"], issuer: authority });
const client = await makeCertificate({ name: "the application", issuer: authority });
const ca = authority.cert;
const identity = { ca, cert: client.cert, key: client.key };

const app = `${outboundApp}
export const relay = async (req) => fetch(...(await req.json()));
export async function forms(req) {
  const [url] = await req.json();
  const form = new FormData();
  form.set("note", "from a form");
  async function* pieces() { yield Buffer.from("in "); yield Buffer.from("pieces"); }
  const responses = [
    await fetch(url, { method: "POST", body: form }),
    await fetch(new URL(url), { method: "POST", body: pieces() }),
    await fetch(new Request(url, { method: "PUT", body: "from a Request" })),
  ];
  return Promise.all(responses.map(async (response) => (await response.json()).body));
}
export async function abandon(req) {
  const [url, options] = await req.json();
  console.log("outcome " + url + " " + await fetch(url, options).then((response) => response.text(), (error) => error.name));
  return "done";
}
export async function status(req) {
  const response = await fetch(...(await req.json()));
  return Promise.all([response.clone(), response].map(async (each) => [each.status, each.statusText, each.ok, await each.text()]));
}
export async function peek(req) {
  for await (const chunk of (await fetch(...(await req.json()))).body) return { first: String(Buffer.from(chunk)) };
}
let stopper;
export const stoppable = (req) => outcome(async () => fetch((await req.json())[0], { signal: (stopper = new AbortController()).signal }));
export const stop = () => (stopper.abort(new SyntaxError("enough")), {});
`;

describe("outbound requests", () => {
  const scope = suiteScope();
  const held = new Map();
  const files = new Map([
    ["tides.txt", Buffer.from("high at noon")],
    ["large", Buffer.alloc(LIMIT + 1)],
  ]);
  const socketDirectory = makeDirectory();
  const socketPath = `${socketDirectory}/api.sock`;
  const peers = {};
  let server;

  async function answer(req, res) {
    const { pathname, searchParams } = new URL(req.url, "http://peer");
    const size = Number(searchParams.get("size"));
    if (pathname.startsWith("/hold")) {
      held.set(pathname, res);
      res.on("close", () => held.delete(pathname));
      if (pathname === "/hold-body") res.write("a start");
    } else if (pathname === "/sized") res.end(Buffer.alloc(size, "a"));
    else if (pathname === "/chunked") res.write(Buffer.alloc(size, "a"), () => res.end());
    else if (pathname === "/gzip") res.setHeader("content-encoding", "gzip").end(gzipSync(Buffer.alloc(size, "a")));
    else if (pathname === "/redirect") res.writeHead(302, { location: searchParams.get("to") ?? req.url }).end();
    else if (pathname === "/status")
      req.socket.end(`HTTP/1.1 ${searchParams.get("line")}\r\nconnection: close\r\n\r\nbody`, searchParams.get("as"));
    else if (pathname === "/cut") res.writeHead(200, { "content-length": 100 }).write("half", () => res.destroy());
    else {
      const { method, headers, httpVersion, socket } = req;
      const client = socket.getPeerCertificate?.().subject?.CN;
      res.statusCode = pathname === "/missing" ? 404 : 200;
      res.end(JSON.stringify({ method, headers, httpVersion, client, port: socket.remotePort, body: await text(req) }));
    }
  }

  before(async () => {
    const pair = { cert: certificate.cert, key: certificate.key };
    const asking = { ...pair, ca, requestCert: true, rejectUnauthorized: false };
    const servers = {
      http: http.createServer(answer),
      https: https.createServer(asking, answer),
      other: https.createServer(asking, answer),
      h2: http2.createSecureServer(pair, answer),
      silent: net.createServer((socket) => socket.resume()),
      babbling: net.createServer((socket) => socket.resume().end("not a protocol\r\n\r\n")),
      wordy: net.createServer((socket) => socket.resume().write(`220 ${"a".repeat(LIMIT)}`)),
      closed: net.createServer(),
    };
    for (const [name, each] of Object.entries(servers)) peers[name] = await listening(scope, each);
    peers.ftp = await ftpServer(scope, { files, certificate });
    peers.ftps = await ftpServer(scope, { files, certificate, implicit: true });
    peers.smtp = await smtpServer(scope);
    peers.starttls = await smtpServer(scope, { certificate });
    peers.smtps = await smtpServer(scope, { certificate, implicit: true });
    const ports = Object.values(peers).flatMap(({ port, dataPort }) => [port, dataPort ?? []].flat());

    peers.walledFtp = await ftpServer(scope, { files });
    peers.unlisted = await listening(scope, http.createServer(answer));
    await listening(scope, http.createServer(answer), socketPath);
    await listening(scope, http.createServer(answer), `${socketDirectory}/other.sock`);
    chmodSync(socketPath, 0o666);
    const global = `
      outbound 127.0.0.1 ${ports.join(" ")} ${peers.walledFtp.port}
      outbound localhost ${peers.https.port}
      outbound unix:${socketPath}
      curl_recv_max ${LIMIT}`;
    const handlers = [...outboundHandlers, "relay", "forms", "abandon", "status", "peek", "stoppable", "stop"];
    server = await startServer(scope, { app, config: site({ handlers, global }) });
    peers.closed.close();
  });

  const urlOf = (peer, path = "/", scheme = "http") => `${scheme}://127.0.0.1:${peers[peer].port}${path}`;
  const call = (...args) => invoke(server, "call", ...args);
  const echoed = async (...args) => {
    const outcome = await call(...args);
    assert.equal(outcome.status, 200, outcome.message);
    return JSON.parse(outcome.text);
  };
  const assertFails = (outcome, code, pattern) => {
    assert.deepEqual([outcome.error, outcome.code], ["OutboundError", code], JSON.stringify(outcome).slice(0, 300));
    assert.match(outcome.message, pattern);
  };
  const assertMisuse = (outcome, pattern) => {
    assert.match(`${outcome.error}`, /^(Type|Range)Error$/, JSON.stringify(outcome));
    assert.match(outcome.message, pattern);
  };

  describe("over HTTP", () => {
    test("every method goes out with its headers and its body", async () => {
      for (const method of ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"]) {
        const body = method === "GET" ? undefined : "café";
        const seen = await echoed(urlOf("http"), { method, body, headers: { "x-note": "kept" } });
        assert.deepEqual([seen.method, seen.body, seen.headers["x-note"]], [method, body ?? "", "kept"]);
      }
      const head = await call(urlOf("http", `/sized?size=${LIMIT + 1}`), { method: "HEAD" });
      assert.deepEqual([head.status, head.text], [200, ""]);
      assert.equal((await call(urlOf("http", "/missing"))).status, 404);
    });

    test("a body may be a form or a stream, and the resource a URL or a Request", async () => {
      const [form, ...others] = await invoke(server, "forms", urlOf("http"));
      assert.match(form, /name="note"\r\n\r\nfrom a form/);
      assert.deepEqual(others, ["in pieces", "from a Request"]);
    });

    test("an empty header is left out, and credentials in the URL become Basic", async () => {
      assert.equal((await echoed(urlOf("http"))).headers["user-agent"], "redoubt");
      const url = urlOf("http").replace("//", "//ann:p%40ss@");
      const { headers } = await echoed(url, { headers: { "user-agent": "", accept: "" } });
      assert.deepEqual([headers["user-agent"], headers.accept], [undefined, undefined]);
      assert.equal(headers.authorization, `Basic ${btoa("ann:p@ss")}`);
    });

    test("any reason and any status of three digits is taken, by the global fetch too", async () => {
      for (const [status, reason, as, read = reason] of [
        [200, "Geprüft", "utf8"],
        [200, "Geprüft", "latin1", "Gepr\ufffdft"],
        [404, "未找到", "utf8"],
        [999, "Request denied", "utf8"],
      ]) {
        const url = urlOf("http", `/status?${new URLSearchParams({ line: `${status} ${reason}`, as })}`);
        const expected = [status, read, status === 200, "body"];
        assert.deepEqual(await invoke(server, "status", url), [expected, expected]);
        assert.equal((await invoke(server, "plain", url)).status, status);
        if (status === 200)
          assert.equal((await server.request("/relay", { method: "POST", body: JSON.stringify([url]) })).text, "body");
      }
    });

    test("connections are reused from one request to the next", async () => {
      const ports = new Set();
      for (let count = 0; count < 10; count++) ports.add((await echoed(urlOf("http"))).port);
      assert.ok(ports.size <= 2, `${ports.size} connections`);
    });

    test("a certificate is checked against the CA bundle, unless verify is false", async () => {
      const url = urlOf("https", "/", "https");
      assertFails(await call(url), "tls", /^GET https:\/\/127.0.0.1:\d+: self-signed certificate/);
      await echoed(url, { tls: { ca } });
      await echoed(url.replace("127.0.0.1", "localhost"), { tls: { ca } });
      await echoed(url, { tls: { verify: false } });
      assertFails(await call(url), "tls", /self-signed certificate/);
      assertFails(await call(urlOf("http", "/", "https")), "tls", /wrong version|packet length/);
      assert.equal((await echoed(urlOf("h2", "/", "https"), { tls: { ca } })).httpVersion, "2.0");
    });

    test("a client certificate goes only with the requests that name it, and only to their origin", async () => {
      const url = urlOf("https", "/", "https");
      assert.equal((await echoed(url, { tls: identity })).client, "the application");
      assert.equal((await echoed(url, { tls: { ca } })).client, undefined);
      assert.equal((await echoed(`${url}redirect?to=/`, { tls: identity })).client, "the application");
      const elsewhere = `${url}redirect?to=${urlOf("other", "/", "https")}`;
      assert.equal((await echoed(elsewhere, { tls: identity })).client, undefined);
    });

    test("a Unix socket stands in for the host", async () => {
      assert.equal((await echoed("http://localhost/", { socketPath })).headers.host, "localhost");
      const other = await call("http://localhost/", { socketPath: `${socketDirectory}/other.sock` });
      assertFails(other, "denied", /add: outbound unix:\/.*other.sock$/);
    });

    test("curl_recv_max bounds a body that is declared, chunked or compressed", async () => {
      for (const path of ["/sized", "/chunked", "/gzip"]) {
        assert.equal((await call(urlOf("http", `${path}?size=${LIMIT}`))).text.length, LIMIT);
        assertFails(
          await call(urlOf("http", `${path}?size=${LIMIT + 1}`)),
          "too-large",
          /200000 bytes; see curl_recv_max/,
        );
      }
      assertFails(await call(urlOf("http", "/gzip?size=50000000")), "too-large", /200000/);
      assert.equal((await call(urlOf("http", "/sized?size=300000"), { maxBytes: 300_000 })).text.length, 300_000);
    });

    test("the time-out covers the head and the body, and closes the connection", async () => {
      for (const path of ["/hold", "/hold-body"]) {
        assertFails(await call(urlOf("http", path), { timeout: 300 }), "timeout", /within 300 ms/);
        await until(() => held.size === 0, "the connection to close");
      }
    });

    test("a request ends when its client goes away, unless it is detached", async () => {
      for (const detached of [false, true]) {
        const path = `/hold-${detached}`;
        const body = JSON.stringify([urlOf("http", path), { detached }]);
        const visitor = await RawClient.connect(server.port());
        visitor.send(`POST /abandon HTTP/1.1\r\nhost: a\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
        await until(() => held.has(path), "the request to arrive");
        visitor.socket.resetAndDestroy();
        await echoed(urlOf("http"));
        if (detached) held.get(path).end("finished");
        await server.waitForLog(new RegExp(`${path} ${detached ? "finished" : "AbortError"}$`));
        await until(() => held.size === 0, "the connection to close");
      }
    });

    test("a body is read as it comes, and leaving it closes the connection", async () => {
      assert.deepEqual(await invoke(server, "peek", urlOf("http", "/hold-body")), { first: "a start" });
      await until(() => held.size === 0, "the connection to close");
    });

    test("a signal ends a request with its own reason", async () => {
      const outcome = invoke(server, "stoppable", urlOf("http", "/hold"));
      await until(() => held.has("/hold"), "the request to arrive");
      await invoke(server, "stop");
      assert.deepEqual(await outcome, { error: "SyntaxError", message: "enough" });
    });

    test("failures name their cause, but no password or query", async () => {
      const refused = await call(urlOf("closed", "/?token=secret").replace("//", "//ann:secret@"));
      assertFails(refused, "connection", /^GET http:\/\/127.0.0.1:\d+: connection refused$/);
      assert.equal(refused.cause, "ECONNREFUSED");
      assertFails(await call(urlOf("http", "/cut")), "connection", /closed|length/);
      assertFails(await call(urlOf("babbling")), "protocol", /HTTP/);
      assertFails(await call(urlOf("http", "/redirect")), "protocol", /redirect count/);
    });

    test("a destination with no outbound line is denied with the line to add, after a redirect too", async () => {
      const remedy = new RegExp(`add: outbound 127.0.0.1 ${peers.unlisted.port}$`);
      assertFails(await call(urlOf("unlisted")), "denied", remedy);
      assertFails(await call(urlOf("http", `/redirect?to=${urlOf("unlisted")}`)), "denied", remedy);
      assertFails(await call(urlOf("http").replace("127.0.0.1", "localhost")), "denied", /outbound localhost \d+$/);
      const followed = await call(urlOf("http", "/redirect?to=/landed"));
      assert.deepEqual([followed.url, followed.redirected], [urlOf("http", "/landed"), true]);
    });

    test("the global fetch reaches the listed ports, and the kernel keeps it from others", async () => {
      assert.equal((await invoke(server, "plain", urlOf("http"))).status, 200);
      assert.equal((await invoke(server, "plain", urlOf("unlisted"))).cause, "EACCES");
    });

    test("a handler can return the response, even one that came compressed", async () => {
      const body = JSON.stringify([urlOf("http", "/gzip?size=5000")]);
      const { text, headers } = await server.request("/relay", { method: "POST", body });
      assert.deepEqual([text, headers["content-encoding"]], ["a".repeat(5000), undefined]);
    });

    test("the caller's mistakes are not taken for the peer's", async () => {
      const url = urlOf("https", "/", "https");
      assertMisuse(await call("file:///app.ts"), /one of http, https, ftp, ftps/);
      assertMisuse(await call("/relative"), /must be absolute/);
      assertMisuse(await call(url, { timeout: -1 }), /timeout must be a number/);
      assertMisuse(await call(url, { maxBytes: "many" }), /maxBytes must be a number/);
      assertMisuse(await call(url, { headers: { note: "a\r\nb: c" } }), /invalid header value/);
      assertMisuse(await call(url, { tls: { ca: "ca.pem" } }), /not the name of its file/);
      assertMisuse(await call(url, { tls: { cert: client.cert } }), /both cert and key/);
      assertMisuse(await call(url, { tls: { ...identity, key: certificate.key } }), /cannot be used.*mismatch/);
    });
  });

  describe("over FTP", () => {
    const ftp = (path, peer = "ftp") => urlOf(peer, path, peer === "ftps" ? "ftps" : "ftp");

    test("a file is stored, listed, fetched and deleted", async () => {
      const url = ftp("/caf%C3%A9 menu.txt").replace("//", "//ann:p%40ss@");
      assert.equal((await call(url, { method: "PUT", body: "soup" })).status, 204);
      assert.ok(peers.ftp.commands.some(({ line }) => line === "PASS p@ss"));
      const entries = JSON.parse((await call(ftp("/"))).text);
      assert.deepEqual(entries.at(-1), { name: "café menu.txt", size: 4, isDirectory: false });
      assert.equal((await call(url)).text, "soup");
      assert.equal((await call(url, { method: "DELETE" })).status, 204);
      const gone = await call(url);
      assertFails(gone, "rejected", /550 no such file/);
      assert.equal(gone.replyCode, 550);
      await until(() => peers.ftp.sockets.size === 0, "the connections to close");
    });

    test("TLS is implicit or asked for, and comes before the password", async () => {
      peers.ftp.commands.length = 0;
      for (const peer of ["ftp", "ftps"]) {
        assert.equal((await call(ftp("/tides.txt", peer), { tls: { ca } })).text, "high at noon");
        assertFails(await call(ftp("/tides.txt", peer), { tls: {} }), "tls", /unable to verify/);
      }
      const passwords = peers.ftp.commands.filter(({ line }) => line.startsWith("PASS"));
      assert.deepEqual(passwords, [{ line: "PASS guest", isSecure: true }]);
      assertFails(await call(ftp("/tides.txt", "walledFtp"), { tls: { ca } }), "rejected", /502/);
    });

    test("the bounds and the codes are those of HTTP", async () => {
      assertFails(await call(ftp("/large")), "too-large", /curl_recv_max/);
      assertFails(await call(ftp("/"), { maxBytes: 10 }), "too-large", /10 bytes/);
      assertFails(await call(ftp("/a", "silent"), { timeout: 200 }), "timeout", /200 ms/);
      await until(() => peers.silent.sockets.size === 0, "the connection to close");
      assertFails(await call(ftp("/a", "closed")), "connection", /refused/);
      assertFails(await call(ftp("/a").replace("//", "//ann:wrong@")), "rejected", /530/);
      assertFails(await call(ftp("/a", "unlisted")), "denied", /add: outbound/);
      const remedy = new RegExp(`add: outbound 127.0.0.1 ${peers.walledFtp.dataPort}$`);
      assertFails(await call(ftp("/tides.txt", "walledFtp")), "denied", remedy);
    });

    test("a path cannot hold a command", async () => {
      assertMisuse(await call(ftp("/a%0D%0ADELE%20tides.txt")), /control character/);
      assertMisuse(await call(ftp("/a"), { method: "POST" }), /GET, PUT and DELETE/);
    });
  });

  describe("over SMTP", () => {
    const email = { from: "shop@example.com", to: "ann@example.com", subject: "Sent", text: "On its way" };
    const mail = (peer, changes, options, login = "") => {
      const url = `${peer === "smtps" ? "smtps" : "smtp"}://${login}127.0.0.1:${peers[peer].port}`;
      return invoke(server, "mail", url, { ...email, ...changes }, options ?? {});
    };

    test("a message reaches its recipients, and those refused are reported", async () => {
      const attachments = [{ filename: "bill.txt", content: "ten coins" }];
      const receipt = await mail("smtp", { cc: "nobody@example.com", bcc: "bo@example.com", attachments });
      assert.deepEqual(
        [receipt.accepted, receipt.rejected],
        [["ann@example.com", "bo@example.com"], ["nobody@example.com"]],
      );
      const { from, to, text } = peers.smtp.messages.at(-1);
      assert.deepEqual([from, to], [email.from, receipt.accepted]);
      for (const part of ["Subject: Sent", "On its way", btoa("ten coins"), receipt.messageId])
        assert.ok(text.includes(part), part);
      assert.doesNotMatch(text, /bo@example/);
      await until(() => peers.smtp.sockets.size === 0, "the connection to close");
    });

    test("text stays text, and content cannot name a file", async () => {
      const to = { name: "Ann, eve@example.com", address: "ann@example.com" };
      await mail("smtp", { to, subject: "Hi\r\nBcc: eve@example.com", text: "one\r\n.\r\ntwo" });
      const message = peers.smtp.messages.at(-1);
      assert.deepEqual(message.to, ["ann@example.com"]);
      assert.doesNotMatch(message.text, /^Bcc/m);
      assert.match(message.text, /one\n\.\ntwo/);
      assert.match((await mail("smtp", { text: { path: server.path("app.ts") } })).message, /File access rejected/);
    });

    const mailWith = (peer, rest, options = {}, login = "") =>
      invoke(server, "mail", `smtp://${login}127.0.0.1:${peers[peer].port}${rest}`, email, options);

    test("EHLO gives the name in the URL, or else a true one", async () => {
      for (const [rest, hello] of Object.entries({
        "": `EHLO ${hostname()}`,
        "/shop.example.com": "EHLO shop.example.com",
        "?name=shop.example.com&pool=true&": "EHLO shop.example.com",
        "?name=2001:db8::1": "EHLO [IPv6:2001:db8::1]",
        "?name=[192.0.2.1]&lmtp=true": "LHLO [192.0.2.1]",
      })) {
        assert.ok((await mailWith("smtp", rest)).messageId, rest);
        assert.equal(peers.smtp.messages.at(-1).hello, hello);
      }
      const qualified = hostname().includes(".") ? hostname() : undefined;
      assert.equal(defaultClientName(["*.a.test", "a.test"], { localAddress: "192.0.2.1" }), qualified ?? "a.test");
      assert.equal(defaultClientName(["*"], { localAddress: "192.0.2.1" }), qualified ?? "[192.0.2.1]");
    });

    test("an option in the URL is honoured, or refused by its name", async () => {
      for (const [peer, rest, options, isSecure] of [
        ["starttls", "?ignoreTLS=true", {}, false],
        ["starttls", "?tls.rejectUnauthorized=false&tls.minVersion=TLSv1.3", {}, true],
        ["smtps", "?secure=true&tls.servername=localhost", { tls: { ca } }, true],
      ]) {
        assert.ok((await mailWith(peer, rest, options)).messageId, rest);
        assert.equal(peers[peer].messages.at(-1).isSecure, isSecure);
      }
      assertFails(await mailWith("smtp", "?requireTLS=true"), "tls", /STARTTLS/);
      assertFails(await mailWith("starttls", "?tls.servername=other.test", { tls: { ca } }), "tls", /other\.test/);
      assertFails(await mailWith("silent", "?greetingTimeout=50"), "timeout", /Greeting/);
      assertMisuse(
        await mailWith("starttls", "?ignoreTLS=true", {}, "ann:pass@"),
        /ignoreTLS cannot go with a password/,
      );
      assertMisuse(
        await mailWith("smtp", "?requiretls=true"),
        /"requiretls" is not supported; did you mean "requireTLS"/,
      );
      assertMisuse(await mailWith("smtp", "?requireTLS=perhaps"), /requireTLS must be true or false/);
      assertMisuse(await mailWith("smtp", "?name=a%0D%0ARSET"), /name must be a host name/);
    });

    test("a password is sent only over TLS that has been verified", async () => {
      for (const peer of ["starttls", "smtps"]) {
        await mail(peer, {}, { tls: { ca } }, "ann:p%40ss@");
        const { login, isSecure } = peers[peer].messages.at(-1);
        assert.deepEqual([login, isSecure], [["ann", "p@ss"], true]);
        assertFails(await mail(peer, {}, {}, "ann:pass@"), "tls", /unable to verify/);
      }
      assertFails(await mail("smtp", {}, {}, "ann:pass@"), "tls", /STARTTLS/);
    });

    test("the bounds and the codes are those of HTTP", async () => {
      assert.equal((await mail("smtp", { to: "nobody@example.com" })).replyCode, 550);
      assertFails(await mail("starttls", {}, { tls: { ca } }, "ann:wrong@"), "rejected", /535/);
      assertFails(await mail("silent", {}, { timeout: 200 }), "timeout", /200 ms/);
      await until(() => peers.silent.sockets.size === 0, "the connection to close");
      assertFails(await mail("closed"), "connection", /refused/);
      assertFails(await mail("wordy"), "too-large", /curl_recv_max/);
      assertFails(await mail("babbling"), "protocol", /greeting/);
      assertFails(await mail("unlisted"), "denied", /add: outbound/);
      assertMisuse(await mail("smtp", { to: [] }), /needs a recipient/);
    });
  });

  test("none of this made the sandbox log a denial, or the worker die", () => {
    assert.deepEqual(
      server.logs.filter(({ msg }) => /sandbox denied|uncaught|Warning/.test(msg)),
      [],
    );
  });
});

test("the outbound directive takes hosts with ports and ranges, and Unix sockets", () => {
  const lines = "outbound Bücher.example 443 5000-5001\noutbound 0::1 80\noutbound unix:/run//api.sock";
  assert.deepEqual(load(withServer(lines)).outbound.destinations, [
    ...[443, 5000, 5001].map((port) => ({ host: "xn--bcher-kva.example", port })),
    { host: "::1", port: 80 },
    { socket: "/run/api.sock" },
  ]);
  assertErrors([
    [withServer("outbound example.com"), 1, /HOST PORT/],
    [withServer("outbound example.com:443"), 1, /a space and the port/],
    [withServer("outbound https://example.com 443"), 1, /host alone/],
    [withServer("outbound a?.example.com 443"), 1, /not a host name/],
    [withServer("outbound example.com 0"), 1, /not a port/],
    [withServer("outbound example.com 9-8"), 1, /not a port/],
    [withServer("outbound example.com 1-2000"), 1, /at most 1024/],
    [withServer("outbound unix:api.sock"), 1, /must be absolute/],
  ]);
});

test("the example reports on its service, within curl_timeout", async (t) => {
  let answers = true;
  const service = await listening(
    t,
    http.createServer((_req, res) => answers && res.end("fine")),
  );
  const server = await startExample(t, "outbound", {
    edit: (config) => config.replace(/^(outbound \S+) 9000/m, `$1 ${service.port}`),
    env: { SERVICE_URL: `http://127.0.0.1:${service.port}/` },
  });
  assert.deepEqual((await server.request("/status")).json(), { up: true, status: 200, bytes: 4 });
  answers = false;
  const config = server.linesOf("redoubt.conf").join("\n");
  server.write({ "redoubt.conf": config.replace("curl_timeout 5", "curl_timeout 200ms") });
  await server.reload();
  const late = await server.request("/status");
  assert.deepEqual([late.status, late.json()], [504, { up: false, reason: "timeout" }]);
});
