import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { makeCertificate } from "../support/certificates.ts";
import { connectTls } from "../support/client.ts";
import { launchServer, makeDirectory, runCommand, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const OLDEST = `# Größenwahn: a site from Kore's first years.
bind\t\t127.0.0.1 0
chroot\t\t.
workers\t\t1
pidfile\t\tkore.pid
http_postbody_max\t16
ssl_cipher\tEECDH+AES256:EDH+AES:-SHA1:EECDH+RC4:RC4-SHA:!aNULL:!eNULL:!EXP:!LOW:!MD5
ssl_dhparam\tdh2048.pem
ssl_no_compression
spdy_idle_time\t120
load app.ts

domain localhost
certfile\tcert/my server.crt
certkey\t\tcert/server.key
accesslog\taccess.log
static\t\t/\t\tserve_index
static\t\t/caf%C3%A9%20menu\tkoreapp.menu
dynamic\t\t/user/([[:alpha:]\\]+)$\tserve_profile
restrict\t/ get
`;

const APP = `
export const serve_index = () => "index";
export const serve_profile = (req) => req.captures;
export const koreapp = { dish: "soup", menu() { return this.dish; } };
`;

test("a file in the oldest spellings, saved on Windows, serves", async (t) => {
  const { cert, key } = await makeCertificate();
  const server = await startServer(t, {
    config: Buffer.from(OLDEST.replaceAll("\n", "\r\n"), "latin1"),
    app: APP,
    files: { "cert/my server.crt": cert, "cert/server.key": key },
    args: ["-n"],
  });
  const request = (path, options) =>
    server.request(path, { ca: cert, servername: "localhost", headers: { host: "localhost" }, ...options });

  assert.equal((await request("/")).text, "index");
  assert.equal((await request("/caf%c3%a9%20men%75")).text, "soup");
  assert.deepEqual((await request("/any/user/a%5Cb")).json(), ["a\\b"]);
  assert.equal((await request("/user/42")).status, 404);
  assert.equal((await request("/", { method: "POST" })).status, 405);
  assert.equal((await request("/user/a", { method: "POST", body: "x".repeat(17) })).status, 413);

  const socket = await connectTls(server.port(), { maxVersion: "TLSv1.2" });
  assert.match(socket.getCipher().name, /^ECDHE-ECDSA-AES256/);
  socket.destroy();
  const notices = server.logs.flatMap(({ msg }) => /^redoubt\.conf:\d+: \w+/.exec(msg)?.[0] ?? []);
  assert.deepEqual(notices, [
    "redoubt.conf:8: ssl_dhparam",
    "redoubt.conf:9: ssl_no_compression",
    "redoubt.conf:10: spdy_idle_time",
  ]);
  assert.deepEqual(server.linesOf("kore.pid"), [String(server.pid)]);
  await until(() => server.linesOf("access.log").length === 6, "six lines in the access log");
});

test("a cipher list may name only suites of TLS 1.3", async (t) => {
  const config = site({ tls: true, load: "", global: "tls_cipher TLS_CHACHA20_POLY1305_SHA256" });
  const socket = await connectTls((await startServer(t, { config })).port());
  assert.equal(socket.getCipher().name, "TLS_CHACHA20_POLY1305_SHA256");
  socket.destroy();
});

for (const [mistake, config, message] of [
  [
    "a misspelt directive",
    `\nwrokers 2${site()}`,
    /redoubt\.conf:2: unknown directive "wrokers"; did you mean "workers"\?/,
  ],
  [
    "a missing handler",
    `domain a {\nattach main\nroute / {\nhandler serve_indx\n}\n}${site()}`,
    /redoubt\.conf:4: no loaded module exports "serve_indx"; did you mean "serve_index"\?/,
  ],
]) {
  test(`${mistake} stops the start, with the file, the line and the name`, async (t) => {
    const server = launchServer(t, { config, app: APP });
    assert.equal((await server.exited()).status, 1);
    assert.match(server.transcript, message);
  });
}

test("check --json prints the settings without passwords, and notices apart from them", async () => {
  const global = "pgsql main $DATABASE_URL\nrand_file seed";
  const cwd = makeDirectory({ "app.ts": "", "kore.conf": Buffer.from(site({ global }), "utf16le") });
  const env = { ...process.env, DATABASE_URL: "postgres://shop:hunter2@db/orders" };
  const { status, stdout, stderr } = await runCommand(["check", "-c", "kore.conf", "--json"], { cwd, env });
  assert.equal(status, 0);
  const { modules, pgsql } = JSON.parse(stdout);
  assert.deepEqual(modules, [{ path: join(cwd, "app.ts") }]);
  assert.deepEqual(pgsql.databases, [{ name: "main", conninfo: "postgres://shop:********@db/orders" }]);
  assert.match(stderr, /^redoubt: kore\.conf:9: rand_file: has no effect\. [^\n]+\n$/);
});

test("check says whether a file is valid, also by its exit status", async () => {
  const cwd = makeDirectory({ "good.conf": site({ load: "" }), "bad.conf": "workers many" });
  const check = (file) => runCommand(["check", "-c", file], { cwd });
  assert.partialDeepStrictEqual(await check("good.conf"), { status: 0, stdout: "good.conf is valid\n" });
  assert.deepEqual(await check("bad.conf"), {
    status: 1,
    stdout: "",
    stderr: `redoubt: bad.conf:1: workers: "many" is not a whole number from 1 to 255\n`,
  });
});
