// What downloads cost a worker in memory and descriptors.
import assert from "node:assert/strict";
import { once } from "node:events";
import { truncateSync, writeFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { finished } from "node:stream/promises";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { keepAliveAgent } from "../support/client.ts";
import { descriptorsOf, memoryOf } from "../support/processes.ts";
import { site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const MiB = 1024 * 1024;
const GiB = 1024 * MiB;

const app = `
import { closeSync, openSync } from "node:fs";
const held = [];
/** Uses up all the worker's descriptors but as many as the query says. */
export function hoard(req) {
  try {
    for (;;) held.push(openSync("/dev/null"));
  } catch {
    for (const fd of held.splice(0, Number(req.query))) closeSync(fd);
  }
}
`;

const server = await startServer(
  { after },
  {
    app,
    files: { "public/huge.bin": "", "public/shrinking.bin": "", "public/small.txt": "small" },
    config: site({
      handlers: ["hoard"],
      routes: "filemap / public",
      global: `
        worker_rlimit_nofiles 200
        server secure {
          bind 127.0.0.1 0
        }
        domain * {
          attach secure
          filemap / public
        }`,
    }),
  },
);
truncateSync(server.path("public/huge.bin"), GiB);
const [worker] = server.children("worker");
const isOpen = (name) => descriptorsOf(worker).includes(server.path(`public/${name}`));

// First, while no earlier connection can close and free one.
test("a worker that is out of descriptors answers 503, and recovers", async (t) => {
  const agent = keepAliveAgent(t, server.url());
  const head = (path) => server.request(path, { agent, method: "HEAD" });
  await head("/hoard?0");
  const { status, headers } = await head("/small.txt");
  assert.deepEqual([status, headers["retry-after"]], [503, "1"]);
  await server.waitForLog(/"\/small.txt": too many open files/i);

  // Enough to open a large file, but not to send it.
  await head("/hoard?1");
  assert.equal((await server.request("/huge.bin", { agent, headers: { range: "bytes=0-0" } })).status, 503);
  await head("/hoard?Infinity");
  assert.equal((await head("/small.txt")).status, 200);
  assert.equal((await server.request("/huge.bin", { agent, headers: { range: "bytes=0-0" } })).status, 206);
});

async function overHttp1(client, url) {
  const [body] = await once(client.get(url, { agent: false, rejectUnauthorized: false }), "response");
  return { body, disconnect: () => body.destroy() };
}

async function overHttp2(url) {
  const session = http2.connect(url, { rejectUnauthorized: false, settings: { initialWindowSize: 16 * MiB } });
  await once(session, "connect");
  session.setLocalWindowSize(16 * MiB);
  const body = session.request({ ":path": new URL(url).pathname });
  await once(body, "response");
  return { body, disconnect: () => session.destroy() };
}

const transports = {
  "plain HTTP/1.1": (path) => overHttp1(http, server.url(path, "main")),
  "HTTP/1.1 over TLS": (path) => overHttp1(https, server.url(path, "secure")),
  "HTTP/2": (path) => overHttp2(server.url(path, "secure")),
};

for (const [transport, download] of Object.entries(transports)) {
  test(`${transport}: 1 GiB to a reader that is slow at first adds under 64 MiB`, async (t) => {
    // Resets the peak.
    writeFileSync(`/proc/${worker}/clear_refs`, "5");
    const before = memoryOf(worker);
    const { body, disconnect } = await download("/huge.bin");
    let received = 0;
    let slowReads = 10;
    for await (const chunk of body) {
      received += chunk.length;
      if (slowReads-- > 0) await sleep(100);
    }
    disconnect();
    const added = memoryOf(worker, "VmHWM") - before;
    t.diagnostic(`${(added / MiB).toFixed(1)} MiB added`);
    assert.equal(received, GiB);
    assert.ok(added < 64 * MiB);
  });

  test(`${transport}: a client that disconnects releases the file`, async () => {
    const { disconnect } = await download("/huge.bin");
    assert.ok(isOpen("huge.bin"));
    disconnect();
    await until(() => !isOpen("huge.bin"), "the file to be closed");
  });

  test(`${transport}: a file that shrinks breaks its download off visibly`, async (t) => {
    truncateSync(server.path("public/shrinking.bin"), GiB);
    const { body, disconnect } = await download("/shrinking.bin");
    t.after(disconnect);
    truncateSync(server.path("public/shrinking.bin"), 0);
    await assert.rejects(finished(body.resume()));
    await until(() => !isOpen("shrinking.bin"), "the file to be closed");
  });
}
