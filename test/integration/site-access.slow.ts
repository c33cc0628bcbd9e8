// basic_auth, allow_from, body_max, websocket_compress and accesslog_format.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, renameSync, statSync } from "node:fs";
import https from "node:https";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import express from "express";
import WebSocket from "ws";
import { inEveryArrangement, startUpstream } from "../support/arrangements.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { needs, needsRoot, skipFileIfUnmet } from "../support/prerequisites.ts";
import { makeDirectory, redoubt, runCommand, site, startServer, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

await skipFileIfUnmet(needs("htpasswd", "script"));

const PASSWORD = "pä:ß w0rd";
const FORMS = {
  bcrypt: "-B",
  md5: "-m",
  sha256: "-2",
  sha512: "-5",
  rounds: "-5 -r 5000",
  fewer: "-2 -r 1000",
  sha1: "-s",
  crypt: "-d",
  jörg: "-B",
};
const entry = (user, flags) =>
  execFileSync("htpasswd", ["-nb", ...flags.split(" "), user, PASSWORD], { encoding: "utf8", stdio: "pipe" });
const passwords = `# staff\r\n${Object.entries(FORMS)
  .map(([user, flags]) => entry(user, flags).replace("\n", "\r\n"))
  .join("")}`;

const basic = (user, password = PASSWORD) => ({
  authorization: `Basic ${Buffer.from(`${user}:${password}`).toString("base64")}`,
});
const from = (address) => ({ "x-forwarded-for": address });
const OFFICE = from("10.1.2.3");

const app = `
import { websocket } from "redoubt";
export const hello = () => "hello";
export const size = async (req) => String((await req.bytes()).length);
export const echo = () => websocket({ message: (socket, message) => void socket.send(message) });
`;

/** As its author wrote it: Express ignores case and a final slash. */
const upstream = express()
  .get("/admin{/users}", (_req, res) => res.send("secret"))
  .use(async (req, res) => res.send(`open ${(await buffer(req).catch(() => "")).length}`));

async function options(scope) {
  const url = await startUpstream(scope, upstream);
  const global = `basic_auth staff staff.htpasswd
trusted_proxies 127.0.0.1
http_body_max 1k
websocket_compress yes
websocket_maxframe 64k
accesslog_format json`;
  const routes = `
  accesslog access.log
  allow_from 127.0.0.1 10.0.0.0/8
  allow_from 2001:db8::/32
  body_max 2k
  route /private {
    handler hello
    authenticate staff
  }
  route /large {
    handler size
    body_max 1m
  }
  route /small {
    handler size
    body_max 10
  }
  route /office {
    handler hello
    allow_from 10.1.0.0/16 192.0.2.1
  }
  proxy / ${url}
  proxy /admin/ ${url} staff
  proxy /admin/public/ ${url}
  proxy /internal/ ${url} {
    allow_from 10.1.0.0/16
    body_max 1m
  }
  filemap /docs/ public staff
  fallback ${url}`;
  const files = { "staff.htpasswd": passwords, "public/a.txt": "a file" };
  return { app, files, config: site({ tls: true, global, routes, handlers: ["hello", "size", "echo"] }) };
}

async function openSocket(t, server, options) {
  const socket = new WebSocket(server.url("/echo"), { rejectUnauthorized: false, ...options });
  t.after(() => socket.terminate());
  const [[response]] = await Promise.all([once(socket, "upgrade"), once(socket, "open")]);
  return { socket, response };
}

inEveryArrangement(options, (site) => {
  const statusOf = async (path, headers, more) => (await site.ask(path, { headers, ...more })).status;

  test("every form that htpasswd writes takes its password, and no other", async () => {
    for (const user of Object.keys(FORMS)) {
      assert.equal(await statusOf("/private", basic(user)), 200, user);
      assert.equal(await statusOf("/private", basic(user, `x${PASSWORD}`)), 401, user);
    }
  });

  test("without a user's password, every kind of route asks for one", async () => {
    for (const path of ["/private", "/admin/users", "/docs/a.txt", "/docs/page"]) {
      const { status, headers } = await site.ask(path);
      assert.deepEqual([status, headers["www-authenticate"]], [401, 'Basic realm="staff", charset="UTF-8"'], path);
      assert.equal(await statusOf(path, basic("md5")), 200, path);
    }
    const odd = ["Basic", "Basic !", "Bearer x", `Basic ${btoa("md5")}`].map((authorization) => ({ authorization }));
    for (const headers of [...odd, basic("nobody"), basic("", ""), basic("md5", ""), basic("crypt", `${PASSWORD}\0`)]) {
      assert.equal(await statusOf("/private", headers), 401, headers.authorization);
    }
  });

  test("a body waits while the password is checked", async () => {
    const headers = { ...basic("sha512"), ...from(site.version === "HTTP/2" ? "10.9.0.2" : "10.9.0.1") };
    assert.equal((await site.ask("/admin/upload", { method: "POST", headers, body: "12345" })).text, "open 5");
  });

  test("no other reading of a path gets past a password or allow_from", async () => {
    const spellings = (name) => [
      ...[`/${name}`, `/${name.toUpperCase()}/users`, `/${name};x/users`, `/${name}%2Fusers`, `/${name}%252Fusers`],
      ...[`//${name}/users`, `/x/../${name}/users`, `/x/..;/${name}/users`, `/${name}%5Cusers`, `/${name}./users`],
    ];
    for (const path of spellings("admin")) assert.equal(await statusOf(path, OFFICE), 401, path);
    assert.equal(await statusOf("/admin/public/..;/users", OFFICE), 401);
    for (const path of spellings("internal")) assert.equal(await statusOf(path, basic("md5")), 403, path);
    assert.equal((await site.ask("/ADMIN/users", { headers: basic("md5") })).text, "secret");
    for (const path of ["/administer", "/x/admin/", "/admin/public/", "/admin/public/a%20b;c", "/a%2Fb+c/%C3%A9"]) {
      assert.equal(await statusOf(path), 200, path);
    }
  });

  test("allow_from holds for a domain, and a route's narrows it", async () => {
    const expected = {
      "10.200.0.1": 200,
      "2001:db8::7": 200,
      "::ffff:10.0.0.1": 200,
      "11.0.0.1": 403,
      "2001:db9::1": 403,
    };
    for (const [address, status] of Object.entries(expected))
      assert.equal(await statusOf("/hello", from(address)), status, address);
    assert.equal(await statusOf("/office", OFFICE), 200);
    for (const address of ["10.2.0.1", "192.0.2.1", "10.1.2.3, 10.2.0.1"])
      assert.equal(await statusOf("/office", from(address)), 403, address);
    await site.server.waitForLog(/the client's address is not in allow_from/);
  });

  test("body_max raises and lowers the limit, whether or not the length is declared", async () => {
    const unsized = site.version === "HTTP/2" ? {} : { "transfer-encoding": "chunked" };
    for (const [path, limit] of Object.entries({
      "/size": 2048,
      "/": 2048,
      "/small": 10,
      "/large": 2 ** 20,
      "/internal/": 2 ** 20,
    })) {
      for (const isDeclared of [true, false]) {
        const post = (size) =>
          site.ask(path, {
            method: "POST",
            headers: { ...OFFICE, ...(isDeclared ? { "content-length": size } : unsized) },
            body: Buffer.alloc(size),
          });
        assert.match((await post(limit)).text, new RegExp(`\\b${limit}$`), path);
        if (limit < 2 ** 20 || !isDeclared) assert.equal((await post(limit + 1)).status, 413, path);
      }
    }
    await site.server.waitForLog(/the request's body is larger than body_max/);
  });

  test("a JSON log line has the host, the duration, the upstream and the user, and keeps text as text", async () => {
    const path = `/admin/logged-${site.version.length}`;
    const agent = `"quoted" \\ ${Buffer.from("é\u2028").toString("latin1")}`;
    await site.ask(`${path}?token=1`, { headers: { ...basic("jörg"), ...OFFICE, "user-agent": agent } });
    const line = await until(() => site.server.linesOf("access.log").find((each) => each.includes(path)), "the line");
    const { time, durationMs, upstream, host, version, ...rest } = JSON.parse(line);
    assert.deepEqual(rest, {
      address: "10.1.2.3",
      method: "GET",
      path,
      status: 200,
      bytes: 6,
      user: "jörg",
      userAgent: '"quoted" \\ é\u2028',
    });
    assert.match(
      `${host} HTTP/${version} ${upstream}`,
      new RegExp(`^(localhost|127.0.0.1) ${site.version}\\S* http://127.0.0.1:\\d+`),
    );
    assert.ok(durationMs > 0 && durationMs < 300_000 && Math.abs(Date.now() - time) < 300_000);
  });

  if (site.version === "HTTP/2") return;

  test("body_max stops a body that comes only after its request has been routed", async () => {
    const headers = { expect: "100-continue", "transfer-encoding": "chunked" };
    const outgoing = https.request(site.server.url("/small"), { method: "POST", headers, rejectUnauthorized: false });
    outgoing.on("error", () => {}).on("continue", () => outgoing.end(Buffer.alloc(11)));
    assert.equal((await once(outgoing, "response"))[0].resume().statusCode, 413);
  });

  test("WebSocket messages are deflated both ways, and stay in order", async (t) => {
    const { socket, response } = await openSocket(t, site.server);
    assert.match(response.headers["sec-websocket-extensions"], /^permessage-deflate; .*server_no_context_takeover/);
    const before = socket._socket.bytesRead;
    const sent = ["a".repeat(60_000), "short", "b".repeat(2000), "last"];
    const received = [];
    socket.on("message", (message) => received.push(String(message)));
    for (const message of sent) socket.send(message);
    await until(() => received.length === sent.length, "the echoes");
    assert.deepEqual(received, sent);
    assert.ok(socket._socket.bytesRead - before < 2000);
  });

  test("a message that inflates past websocket_maxframe closes with 1009", async (t) => {
    const { socket } = await openSocket(t, site.server);
    socket.send(Buffer.alloc(16 * 1024 * 1024));
    assert.equal((await once(socket, "close"))[0], 1009);
  });

  test("an offer that cannot be met is passed over", async (t) => {
    const { response } = await openSocket(t, site.server, { perMessageDeflate: { serverMaxWindowBits: 8 } });
    assert.equal(response.headers["sec-websocket-extensions"], undefined);
  });
});

const guarded = (global = "") =>
  site({
    tls: true,
    global: `basic_auth staff staff.htpasswd\n${global}`,
    handlers: ["hello", "echo"],
    routes: "accesslog access.log\nroute /private {\nhandler hello\nauthenticate staff\n}",
  });

test("a flood of wrong passwords holds up neither other requests nor another client's login", async (t) => {
  const files = { "staff.htpasswd": entry("ann", "-B -C 10") };
  const server = await startServer(t, {
    app,
    files,
    config: guarded("trusted_proxies 127.0.0.1\nhttp2_max_streams 400"),
  });
  const session = await connectHttp2(t, server.url());
  const answers = [];
  const guess = (password) =>
    requestHttp2(session, "/private", { headers: { ...basic("ann", password), ...from("10.0.0.1") } }).then(
      ({ status }) => status,
      () => {},
    );
  for (let count = 0; count < 300; count++) guess(`guess ${count}`).then((status) => answers.push(status));
  await until(() => answers.includes(429), "the queue to fill");

  assert.equal((await server.request("/hello")).text, "hello");
  assert.equal((await server.request("/private", { headers: { ...basic("ann"), ...from("10.0.0.2") } })).text, "hello");
  assert.ok(answers.filter((status) => status === 401).length < 64, "they were served ahead of the waiting guesses");
  // That ann has passed does not let the flooding client test guesses faster.
  const answered = answers.length;
  const status = await Promise.race([guess(PASSWORD), until(() => answers.length > answered + 1, "two more checks")]);
  assert.notEqual(status, 200);
});

test("passwd writes what htpasswd and the server accept, and a reload applies it", async (t) => {
  const cwd = makeDirectory();
  const file = join(cwd, "staff.htpasswd");
  const passwd = (input, ...args) => execFileSync(redoubt, ["passwd", ...args], { cwd, input, stdio: "pipe" });
  passwd("first\n", "staff.htpasswd", "ann");
  assert.equal(statSync(file).mode & 0o777, 0o600);
  execFileSync("htpasswd", ["-b", file, "bob", "his"], { stdio: "pipe" });
  const server = await startServer(t, { directory: cwd, app, config: guarded() });
  const statusOf = async (...credentials) =>
    (await server.request("/private", { headers: basic(...credentials) })).status;
  assert.deepEqual([await statusOf("ann", "first"), await statusOf("bob", "his")], [200, 200]);

  passwd(PASSWORD, "staff.htpasswd", "ann");
  execFileSync("htpasswd", ["-vb", file, "ann", PASSWORD], { stdio: "pipe" });
  passwd("", "--delete", "staff.htpasswd", "bob");
  await server.reload();
  assert.deepEqual(
    [await statusOf("ann"), await statusOf("ann", "first"), await statusOf("bob", "his")],
    [200, 401, 401],
  );

  const text = readFileSync(file, "utf8");
  assert.throws(() => passwd("\n", "staff.htpasswd", "ann"), /the password is empty/);
  assert.throws(() => passwd("x".repeat(73), "staff.htpasswd", "ann"), /longer than 72 bytes/);
  assert.throws(() => passwd("x", "staff.htpasswd", "a:b"), /cannot be a user/);
  assert.equal(readFileSync(file, "utf8"), text);

  await t.test("WebSockets are not compressed by default", async (t) => {
    assert.equal((await openSocket(t, server)).response.headers["sec-websocket-extensions"], undefined);
  });

  await t.test("SIGUSR1 reopens the access log, and restarts nothing", async () => {
    await until(() => server.children("worker").length === 1, "the old worker to end");
    const children = server.children();
    renameSync(server.path("access.log"), server.path("access.log.1"));
    await server.reloadCertificates();
    await server.request("/hello");
    await until(() => server.linesOf("access.log").some((line) => line.includes("/hello")), "a line in the new file");
    assert.deepEqual(server.children(), children);
  });
});

test("at a terminal, passwd asks twice and shows nothing", async () => {
  const cwd = makeDirectory();
  const terminal = spawn("script", ["-qec", `${redoubt} passwd file ann`, "/dev/null"], { cwd });
  let shown = "";
  terminal.stdout.on("data", (text) => {
    shown += text;
  });
  for (const prompt of ["Password for ann", "Once more"]) {
    await until(() => shown.includes(prompt), prompt);
    terminal.stdin.write("unseen\r");
  }
  assert.deepEqual(await once(terminal, "close"), [0, null]);
  assert.doesNotMatch(shown, /unseen/);
  execFileSync("htpasswd", ["-vb", join(cwd, "file"), "ann", "unseen"], { stdio: "pipe" });
});

test("passwords are checked inside a chroot too, where the file is out of reach", needsRoot, async (t) => {
  const files = { "staff.htpasswd": entry("ann", "-B"), "jail/.keep": "" };
  const server = await startServer(t, { app, files, config: guarded("privsep worker {\nroot jail\n}") });
  assert.equal((await server.request("/private", { headers: basic("ann") })).text, "hello");
});

test("check names the line of a password file that is wrong, and refuses one that would be served", async () => {
  const cwd = makeDirectory({ "plain.htpasswd": `${entry("ann", "-B")}${entry("bob", "-p")}`, "public/passwords": "" });
  const causes = {
    "plain.htpasswd": /plain.htpasswd:3: "bob" has a password in plain text/,
    "public/passwords": /redoubt.conf:1: basic_auth: a filemap would serve/,
    gone: /redoubt.conf:1: cannot open/,
  };
  for (const [file, cause] of Object.entries(causes)) {
    writeFiles(cwd, {
      "redoubt.conf": `basic_auth staff ${file}\nhttps_port 0\nhttp_port 0\ndomain a {\nfilemap / public staff\n}`,
    });
    const { status, stdout, stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd });
    assert.equal(status, 1);
    assert.match(stdout + stderr, cause);
    assert.doesNotMatch(stdout + stderr, /w0rd/);
  }
});
