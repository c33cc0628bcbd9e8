import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { before, describe, test } from "node:test";
import { promisify, stripVTControlCharacters } from "node:util";
import { withBystander } from "../../support/bystander.ts";
import { connectTls, RawClient } from "../../support/client.ts";
import { END_HEADERS, FRAME, FrameClient, frame, head } from "../../support/http2-frames.ts";
import { needs } from "../../support/prerequisites.ts";
import { descriptorsOf } from "../../support/processes.ts";
import { startServer, suiteScope } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

/** In seconds. No client here would give up by itself while its test waits. */
const TIMEOUT = 2;
const CLIENTS = 200;
const LIMITS = [
  "http_header_timeout",
  "http_body_timeout",
  "http_send_timeout",
  "http_keepalive_time",
  "websocket_timeout",
];
const app = `
  import { websocket } from "redoubt";
  export const hello = () => "hello";
  export const socket = () => websocket({});
  export async function* endless() { for (;;) yield Buffer.alloc(16 * 1024); }`;

const scope = suiteScope();
let server;

const descriptorCount = () => descriptorsOf(server.children("worker")[0]).length;

before(async () => {
  const routes = ["hello", "socket", "endless"].map((name) => `route /${name} {\n handler ${name}\n }`).join("\n");
  const domain = (name) =>
    `domain * {\n attach ${name}\n accesslog access.log\n filemap /public/ public\n ${routes}\n }`;
  const config = `
    workers 1
    load app.ts
    ${LIMITS.map((name) => `${name} ${TIMEOUT}`).join("\n")}
    tls_handshake_timeout ${3 * TIMEOUT}
    server main {
      bind 127.0.0.1 0
    }
    server plain {
      bind 127.0.0.1 0
      tls no
    }
    ${domain("main")}
    ${domain("plain")}`;
  server = await startServer(scope, { config, app, files: { "public/large": randomBytes(32 * 1024 * 1024) } });
});

describe("slowhttptest", needs("slowhttptest"), () => {
  for (const [what, path, flags, logged] of [
    ["slow headers", "/hello", "-H -i 1", '"- - HTTP/1.1" 408'],
    ["slow bodies", "/hello", "-B -i 1 -s 1000000", '"POST /hello HTTP/1.1" 408'],
    ["slow readers of a file", "/public/large", "-X -n 1 -z 32 -k 3", '"GET /public/large HTTP/1.1" 200'],
    ["slow readers of an endless response", "/endless", "-X -n 1 -z 32", '"GET /endless HTTP/1.1" 200'],
  ]) {
    test(`${what} are cut off`, async (t) => {
      const idle = descriptorCount();
      const args = `${flags} -c ${CLIENTS} -r ${CLIENTS} -l 240 -p 30 -u ${server.url(path, "plain")}`.split(" ");
      const tool = promisify(execFile)("slowhttptest", args, { signal: t.signal });
      tool.catch(() => {});
      async function outlast() {
        const count = () => server.linesOf("access.log").filter((line) => line.includes(logged)).length;
        await until(
          () => count() >= CLIENTS / 2,
          () => `the clients' requests to end, after ${count()}`,
        );
        // The tool's probe and the bystander come and go.
        await until(() => descriptorCount() <= idle + 3, "the worker to be rid of the clients");
      }
      await withBystander(t, server, outlast, { mebibytes: 128, server: "main" });
      // A slow reader is slow to notice, too.
      tool.child.kill("SIGINT");
      const report = stripVTControlCharacters((await tool).stdout);
      assert.match(report, /service available:\s+YES/);
      assert.doesNotMatch(report, /service available:\s+NO/);
    });
  }
});

test("clients that stall at every other stage are cut off", (t) => {
  const port = server.port("main");
  const secure = async (text) => new RawClient(await connectTls(port)).send(text);
  const upgrade = `upgrade: websocket\r\nconnection: upgrade\r\nsec-websocket-version: 13\r\nsec-websocket-key: ${"A".repeat(22)}==`;
  const overHttp2 = async (...frames) => (await FrameClient.connect(t, port)).send(...frames);
  const stalls = [
    () => RawClient.connect(port),
    async () => (await RawClient.connect(port)).send("\x16\x03\x01\x02\x00\x01"),
    () => secure(""),
    () => secure("GET /hello HTTP/1.1\r\nhost: localhost\r\n\r\n"),
    () => secure(`GET /socket HTTP/1.1\r\nhost: localhost\r\n${upgrade}\r\n\r\n`),
    () => overHttp2(),
    () => overHttp2(head(1, "/hello"), head(3, "/hello", {}, 0)),
    () => overHttp2(head(1, "/hello", { ":method": "POST" }, END_HEADERS), frame(FRAME.data, 0, 1, Buffer.from("a"))),
    // It reads, but never opens its window.
    () => overHttp2(head(1, "/public/large"), head(3, "/endless")),
  ];
  async function outlast() {
    const clients = [];
    while (clients.length < CLIENTS / 2) clients.push(await stalls[clients.length % stalls.length]());
    await until(() => clients.every(({ isClosed }) => isClosed), "the server to close every connection");
  }
  return withBystander(t, server, outlast, { server: "main" });
});
