import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import http from "node:http";
import { json } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { before, describe, test } from "node:test";
import { RawClient } from "../support/client.ts";
import { descriptorsOf, isAlive, memoryOf } from "../support/processes.ts";
import { launchServer, site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const MIB = 1024 * 1024;
const O_TMPFILE = 0o20000000;
const FORM = ["--edge\r\ncontent-disposition: form-data; name=f; filename=f\r\n\r\n", "\r\n--edge--\r\n"];

const app = `
export const digest = async (req) => [await req.sha256()];
export const file = async (req) => [await (await req.files())[0].sha256()];
export async function part(req) {
  for await (const each of req.parts()) return [await each.sha256()];
}
`;
const routes =
  "route /streamed {\n handler digest\n stream_body yes\n }\nroute /part {\n handler part\n stream_body yes\n }";
const config = (global) =>
  site({ global: `http_body_disk_offload 1M\nhttp_body_timeout 10m\n${global}`, routes, handlers: ["digest", "file"] });

/** Each MiB differs, so that one out of place would show. */
function* content(mebibytes) {
  for (let index = 0; index < mebibytes; index++) yield Buffer.alloc(MIB, `${index}\r\n`);
}

const digests = new Map();
const digestOf = (size) =>
  digests.getOrInsertComputed(size, () =>
    content(size)
      .reduce((sum, each) => sum.update(each), createHash("sha256"))
      .digest("hex"),
  );

async function upload(server, path, mebibytes, [head, tail] = ["", ""]) {
  const headers = {
    "content-length": head.length + mebibytes * MIB + tail.length,
    "content-type": "multipart/form-data; boundary=edge",
  };
  const outgoing = http.request(server.url(path), { method: "POST", headers, agent: false });
  const [[response]] = await Promise.all([
    once(outgoing, "response"),
    pipeline(Iterator.concat([head], content(mebibytes), [tail]), outgoing),
  ]);
  assert.deepEqual(await json(response), [digestOf(mebibytes)]);
}

const failUnnamedFiles = (errno) => `seccomp deny_flag openat 2 ${O_TMPFILE} ${errno}`;
const spoolsOf = (worker) => descriptorsOf(worker).filter((target) => target.includes("/tmp_files/"));

async function beginUpload(server, worker) {
  const client = await RawClient.connect(server.port());
  client.send(`POST /digest HTTP/1.1\r\nhost: a\r\ncontent-length: ${4 * MIB}\r\n\r\n${"x".repeat(2 * MIB)}`);
  await until(() => spoolsOf(worker).length === 1, "a temporary file");
  return client;
}

describe("in a jail, with a limit of 64 MiB", () => {
  const scope = suiteScope();
  let server;
  let worker;

  before(async () => {
    const files = { "jail/.keep": "" };
    server = await startServer(scope, {
      app,
      files,
      config: config("http_body_max 64M\nprivsep worker {\n root jail\n}"),
    });
    [worker] = server.children("worker");
  });

  test("a body and a form's file go through temporary files, which are then closed", async () => {
    await upload(server, "/digest", 50);
    await upload(server, "/file", 3, FORM);
    await until(() => spoolsOf(worker).length === 0, "the temporary files to close");
  });

  test("one byte over the limit gets 413 before the body is sent", async () => {
    const client = await RawClient.connect(server.port());
    client.send(`POST /digest HTTP/1.1\r\nhost: a\r\ncontent-length: ${64 * MIB + 1}\r\n\r\n`);
    assert.match(await client.closed(), /^HTTP\/1.1 413 /);
    await until(() => server.logs.some(({ msg }) => msg.startsWith("answered 413")), "the refusal's line in the log");
  });

  test("an upload that is abandoned halfway leaves nothing, not even a line in the log", async () => {
    const since = server.logs.length;
    (await beginUpload(server, worker)).socket.destroy();
    await until(() => spoolsOf(worker).length === 0, "the temporary file to close");
    await upload(server, "/digest", 1);
    assert.deepEqual(server.logs.slice(since), []);
  });

  test("a worker that is killed in mid-upload leaves no file", async () => {
    await beginUpload(server, worker);
    process.kill(worker, "SIGKILL");
    await until(() => !isAlive(worker), "the worker to die");
    assert.deepEqual(readdirSync(server.path("jail/tmp_files")), []);
  });
});

describe("a large upload adds under 64 MiB to a worker's peak", () => {
  const scope = suiteScope();
  let server;
  let worker;
  let idle;

  before(async () => {
    server = await startServer(scope, { app, config: config("http_body_max 2G") });
    [worker] = server.children("worker");
    idle = memoryOf(worker);
  });

  const cases = [
    ["1 GiB, streamed", "/streamed", 1024],
    ["1 GiB, offloaded", "/digest", 1024],
    ["a file of 128 MiB in a form, streamed", "/part", 128, FORM],
    ["a file of 128 MiB in a form, offloaded", "/file", 128, FORM],
  ];
  for (const [title, ...args] of cases) {
    test(title, async (t) => {
      await upload(server, ...args);
      const growth = (memoryOf(worker, "VmHWM") - idle) / MIB;
      t.diagnostic(`the peak so far is ${growth.toFixed(1)} MiB above the idle worker`);
      assert.ok(growth < 64, `${growth} MiB`);
    });
  }
});

test("on a file system without O_TMPFILE, files are unlinked as soon as they are made", async (t) => {
  const server = await startServer(t, { app, config: config(`${failUnnamedFiles("EOPNOTSUPP")}\nhttp_body_max 8M`) });
  const [worker] = server.children("worker");
  await beginUpload(server, worker);
  await until(() => /\/[\da-f-]{36} \(deleted\)$/.test(spoolsOf(worker)[0]), "the file to be unlinked");
  await upload(server, "/digest", 2);
  assert.deepEqual(readdirSync(server.path("tmp_files")), []);
});

test("a directory in which no file can be made fails the start", async (t) => {
  const server = launchServer(t, { app, config: config(failUnnamedFiles("EROFS")) });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.transcript, /http_body_disk_path: cannot make a file in .*tmp_files: read-only file system/);
});
