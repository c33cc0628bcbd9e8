import assert from "node:assert/strict";
import { renameSync } from "node:fs";
import { test } from "node:test";
import { RawClient } from "../support/client.ts";
import { needs } from "../support/prerequisites.ts";
import { launchServer, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `
export const hello = () => "héllo";
export const broken = (req) => { throw new Error("bad input: " + decodeURIComponent(req.query)); };`;
const handlers = ["hello", "broken"];

test("every answered request gets a line in Kore's format, with its fields escaped", async (t) => {
  const server = await startServer(t, {
    app,
    config: site({ handlers, routes: "accesslog -" }),
    env: { TZ: "Asia/Kolkata" },
  });
  await server.request("/hello?secret=1", { headers: { referer: "https://a.test/", "user-agent": 'a "b" \\ \t\xe9' } });
  await server.request("/hello", { method: "HEAD" });
  await server.request('/miss"ing', { method: "OPTIONS" });
  await server.request("/broken");
  await (await RawClient.connect(server.port())).send("\x16\x03 nonsense\r\n\r\n").closed();
  await server.stop();

  const time = /\[\d\d\/[A-Z][a-z]{2}\/\d{4}:\d\d:\d\d:\d\d \+0530\]/;
  assert.deepEqual(
    server.lines.map((line) => line.replace(time, "[time]")),
    [
      '127.0.0.1 - - [time] "GET /hello HTTP/1.1" 200 6 "https://a.test/" "a \\x22b\\x22 \\x5C \\x09\\xE9"',
      '127.0.0.1 - - [time] "HEAD /hello HTTP/1.1" 200 0 "-" "-"',
      '127.0.0.1 - - [time] "OPTIONS /miss\\x22ing HTTP/1.1" 404 0 "-" "-"',
      '127.0.0.1 - - [time] "GET /broken HTTP/1.1" 500 0 "-" "-"',
      '127.0.0.1 - - [time] "- - HTTP/1.1" 400 0 "-" "-"',
    ],
  );
});

test("a refusal is in the access log, and its reason in the server's log, once however often it comes", async (t) => {
  const routes = "accesslog -\nroute /limited {\n handler hello\n rate_limit 1 1h\n }";
  const config = site({ handlers, routes, domain: "a.test", global: "http_body_max 100\nhttp_header_timeout 1" });
  const server = await startServer(t, { app, config });
  const head = (start, more = "") => `${start} HTTP/1.1\r\nhost: a.test\r\nconnection: close\r\n${more}\r\n`;
  const chunked = head("POST /hello", "transfer-encoding: chunked\r\n");
  const tooLarge = /^answered 413: .* larger than http_body_max$/;
  const cases = [
    [head("POST /hello?secret", "content-length: 101\r\n"), 413, tooLarge],
    [`${chunked}65\r\n${"a".repeat(101)}\r\n`, 413, tooLarge],
    [`${chunked}1;${"a".repeat(20_000)}`, 413, /^answered 413: a chunk's extensions/],
    [`${chunked}nonsense\r\n`, 400, /^answered 400: .* body is malformed$/],
    [head("GET /hello", `x: ${"a".repeat(20_000)}\r\n`), 431, /^answered 431: .* http_header_max$/],
    [head(`GET /${"a".repeat(9000)}`), 414, /^answered 414: .* target is too long$/],
    ["GET /hello HTTP/1.1\r\n", 408, /^answered 408: .* http_header_timeout$/],
    [head("GET /hello").replace("a.test", "b.test"), 404, /^answered 404: no domain/],
    [head("GET /limited"), 200],
    [head("GET /limited"), 429, /^answered 429: .* rate_limit$/],
  ];
  for (const [text] of cases) await (await RawClient.connect(server.port())).send(text).closed();
  await server.stop();

  assert.deepEqual(
    server.lines.map((line) => Number(/" (\d+) /.exec(line)[1])),
    cases.map(([, status]) => status),
  );
  for (const [, , reason] of cases) if (reason) await server.waitForLog(reason);
  const entries = server.logs.filter(({ msg }) => tooLarge.test(msg));
  assert.deepEqual(
    entries.map(({ address, method, host, path }) => [address, method, host, path]),
    [["127.0.0.1", "POST", "a.test", "/hello"]],
  );
});

test("a full ring blocks no request, and lines plus reported drops equal requests", async (t) => {
  const server = await startServer(t, { app, config: site({ handlers, routes: "accesslog access.log" }) });
  const client = await RawClient.connect(server.port());
  const burst = async (count) => {
    client.received = "";
    client.send(`GET /hello HTTP/1.1\r\nhost: a\r\nuser-agent: ${"x".repeat(9000)}\r\n\r\n`.repeat(count));
    await until(() => client.received.split("200 OK").length > count, "the responses");
  };
  process.kill(server.pid, "SIGSTOP");
  await burst(600);
  process.kill(server.pid, "SIGCONT");
  await server.waitForLog(/^dropped \d+ access-log lines: the ring of worker 1 was full/);
  await burst(300);
  client.socket.destroy();
  await server.stop();
  const lines = server.linesOf("access.log");
  assert.equal(lines.length + server.logs.reduce((sum, { dropped = 0 }) => sum + dropped, 0), 900);
  assert.ok(lines.every((line) => /^127\.0\.0\.1 .* "x{9000}"$/.test(line)));
});

test("a full disk is reported with the number of lines lost, and the server carries on", async (t) => {
  const server = await startServer(t, { app, config: site({ handlers, routes: "accesslog /dev/full" }) });
  await server.request("/hello");
  await server.waitForLog(/^dropped 1 access-log lines: \/dev\/full: no space left on device/);
  assert.equal((await server.request("/hello")).status, 200);
});

test("logfile takes the server's own log and is reopened, and -q keeps only warnings and errors", async (t) => {
  const server = launchServer(t, {
    app: `console.error("from the application");`,
    config: site({ global: "logfile server.log" }),
    args: ["-q"],
  });
  const hasLine = () => server.linesOf("server.log").some((line) => JSON.parse(line).msg === "from the application");
  await until(hasLine, "the first file");
  renameSync(server.path("server.log"), server.path("server.log.1"));
  server.process.kill("SIGHUP");
  await until(hasLine, "the second file");
  await server.stop();
  assert.deepEqual(server.logs, []);
  assert.ok(server.linesOf("server.log.1").every((line) => JSON.parse(line).level >= 40));
});

test(
  "on a terminal the log is text, and a client cannot put controls or lines of its own in it",
  needs("script"),
  async (t) => {
    const wrapper = ["sh", "-c", 'exec script -qfec "exec $*" /dev/null', "sh"];
    const server = launchServer(t, { app, config: site({ handlers }), wrapper, env: { NO_COLOR: "1" }, stdio: "pipe" });
    const lineWith = (pattern) =>
      until(
        () => server.lines.find((line) => pattern.test(line)),
        () => `${pattern} in ${server.lines}`,
      );
    const port = Number(/:(\d+)$/.exec(await lineWith(/^\d\d:\d\d:\d\d info {2}listening on http:/))[1]);
    await (await RawClient.connect(port)).send("GET /broken?%1b[2J%0aforged HTTP/1.0\r\n\r\n").closed();
    await lineWith(/error worker 1: handler broken failed: bad input: \\x1b\[2J$/);
    await lineWith(/^ {4}forged$/);
    server.process.stdin.write("\x03");
    assert.equal((await server.exited()).status, 0);
  },
);
