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
import { site, startServer, suiteScope } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

/** In seconds. Every client here would go on for ten times as long. */
const TIMEOUT = 2;
const CLIENTS = 200;
const LIMITS = [
  "http_header_timeout",
  "http_body_timeout",
  "http_send_timeout",
  "http_keepalive_time",
  "tls_handshake_timeout",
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

/** Resolves once the worker has taken on most of the clients of `start`, and then let go of them all by itself. */
async function expectToBeRidOf(start, isServed) {
  const idle = descriptorCount();
  const started = start();
  await until(() => descriptorCount() > idle + CLIENTS / 4, "the clients to connect");
  await isServed();
  await until(() => descriptorCount() <= idle + 1, "the worker to be rid of the clients", 8 * TIMEOUT * 1000);
  return started;
}

before(async () => {
  const config = site({
    tls: true,
    handlers: ["hello", "socket", "endless"],
    global: LIMITS.map((name) => `${name} ${TIMEOUT}`).join("\n"),
    routes: "filemap /public/ public",
  });
  server = await startServer(scope, { config, app, files: { "public/large": randomBytes(32 * 1024 * 1024) } });
});

describe("slowhttptest", needs("slowhttptest"), () => {
  for (const [what, path, flags] of [
    ["slow headers", "/hello", "-H -i 1"],
    ["slow bodies", "/hello", "-B -i 1 -s 1000000"],
    ["slow readers of a file", "/public/large", "-X -n 1 -z 32 -k 3"],
    ["slow readers of an endless response", "/endless", "-X -n 1 -z 32"],
  ]) {
    test(`${what} are cut off`, async (t) => {
      const args = `${flags} -c ${CLIENTS} -r ${CLIENTS} -l ${10 * TIMEOUT} -p 10 -u ${server.url(path)}`.split(" ");
      const tool = promisify(execFile)("slowhttptest", args);
      t.after(() => tool.child.kill("SIGKILL"));
      await withBystander(t, server, (isServed) => expectToBeRidOf(() => {}, isServed), { mebibytes: 128 });
      // A slow reader is slow to notice, too.
      tool.child.kill("SIGINT");
      const report = stripVTControlCharacters((await tool).stdout);
      assert.match(report, /service available:\s+YES/);
      assert.doesNotMatch(report, /service available:\s+NO/);
    });
  }
});

test("clients that stall at every other stage are cut off", (t) => {
  const port = server.port();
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
  const start = () => Promise.all(Array.from({ length: CLIENTS / 2 }, (_, index) => stalls[index % stalls.length]()));
  return withBystander(t, server, async (isServed) => {
    for (const { socket } of await expectToBeRidOf(start, isServed)) socket.destroy();
  });
});
