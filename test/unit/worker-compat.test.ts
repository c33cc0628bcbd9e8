// What the *.compat.ts files of the worker and the API assume of the pinned Node. Run these first when the pin moves.

import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { Writable } from "node:stream";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { Agent } from "undici";
import { Receiver } from "ws";
import { makeDirectory, repository } from "../support/server.ts";

/** `check` imports the file itself, so that an interface that has gone fails that test alone. */
function compat(file, assumption, check) {
  test(`${file}: ${assumption}`, { timeout: 30_000 }, async (t) => {
    const url = pathToFileURL(join(repository, file)).href;
    try {
      await check({ t, url });
    } catch (cause) {
      throw new Error(`${file} assumes that ${assumption}. On Node ${process.version} that fails; adapt it.`, {
        cause,
      });
    }
  });
}

/** For code that patches the runtime, or needs a worker's flag. Returns what the script prints, as JSON. */
function inProcess(script) {
  const args = ["--experimental-vfs", "--input-type=module", "-e", script];
  return JSON.parse(execFileSync(process.execPath, args, { stdio: "pipe", encoding: "utf8" }));
}

const worker = (path) => `processes/worker/${path}.compat.ts`;

compat(
  worker("transport/http1/parser"),
  "node:_http_common has a strict parser with these callbacks, arguments and error codes",
  async ({ url }) => {
    const { RequestParser } = await import(url);
    function parse(text) {
      const events = [];
      const listener = {
        onMessageBegin: () => events.push("begin"),
        onHead: (head) => events.push(head),
        onBody: (chunk) => events.push(String(chunk)),
        onMessageEnd: () => events.push("end"),
      };
      const parser = RequestParser.acquire(listener, 1024);
      const result = parser.parse(Buffer.from(text));
      parser.release();
      return { events, result };
    }

    const post = "POST /a?b HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi";
    const head = { method: "POST", target: "/a?b", version: "1.1", keepAlive: true, upgrade: false };
    assert.deepEqual(parse(post), {
      events: ["begin", { ...head, rawHeaders: ["Content-Length", "2"] }, "hi", "end"],
      result: post.length,
    });

    // So many headers are handed over in parts.
    const many = parse(`GET /many HTTP/1.0\r\n${"a: b\r\n".repeat(100)}\r\n`).events[1];
    assert.deepEqual([many.target, many.version, many.keepAlive, many.rawHeaders.length], ["/many", "1.0", false, 200]);

    const upgrade = "GET / HTTP/1.1\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
    const upgraded = parse(`${upgrade}frames`);
    assert.deepEqual([upgraded.events[1].upgrade, upgraded.result], [true, upgrade.length]);

    const chunked = "POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n";
    for (const [text, code] of [
      [`GET / HTTP/1.1\r\na: ${"b".repeat(1024)}\r\n\r\n`, "HPE_HEADER_OVERFLOW"],
      [`${chunked}\r\n1;${"a".repeat(20_000)}\r\n`, "HPE_CHUNK_EXTENSIONS_OVERFLOW"],
      [`${chunked}content-length: 1\r\n\r\n`, "HPE_INVALID_CONTENT_LENGTH"],
      ["PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "HPE_PAUSED_H2_UPGRADE"],
      ["GET / HTTP/1.1\r\nconnection: close\r\n\r\nGET /", "HPE_CLOSED_CONNECTION"],
    ]) {
      const { result } = parse(text);
      assert.deepEqual([result.code, typeof result.bytesParsed], [code, "number"]);
    }
    assert.equal(parse("GET / HTTP/4.2\r\n\r\n").result.reason, "Invalid HTTP version");
  },
);

compat(
  worker("endpoints/mount/messages"),
  "IncomingMessage and ServerResponse work on any stream, through their undocumented members",
  async ({ url }) => {
    const { createRequest, createResponse } = await import(url);
    let written = "";
    let completions = 0;
    const socket = new Writable({
      highWaterMark: 16,
      write(chunk, _encoding, done) {
        written += chunk;
        setImmediate(done);
      },
    });
    socket.complete = () => completions++;
    const exchange = { method: "GET", target: "/shop/cart", path: "/shop/cart", sentPath: "/shop/cart", query: "" };
    const request = createRequest(exchange, "/shop/", socket, ["Accept", "a", "accept", "b"]);
    assert.deepEqual({ ...request.headers }, { accept: "a, b" });
    assert.deepEqual(await request.toArray(), []);

    const response = createResponse(request, socket);
    const soon = { signal: AbortSignal.timeout(20_000) };
    assert.equal(response.write("a".repeat(100_000)), false);
    await once(response, "drain", soon);
    await once(response.end("z"), "close", soon);
    const [head, body] = written.split("\r\n\r\n");
    assert.match(head, /^HTTP\/1\.1 200 OK\r\n/);
    assert.ok(body === `${"a".repeat(100_000)}z`, "the body is not written as it is");
    assert.equal(completions, 1);
  },
);

compat(
  worker("endpoints/mount/listen-stub"),
  "listen() and close() can be replaced for HTTP and HTTPS servers alone",
  ({ url }) => {
    const seen = inProcess(`
    import { once } from "node:events";
    import { stubListen } from ${JSON.stringify(url)};
    stubListen({ domains: [{ routes: [{ target: { kind: "mount" } }] }] });
    const seen = {};
    for (const name of ["http", "https", "net"]) {
      const server = (await import("node:" + name)).createServer().listen(0, "127.0.0.1");
      await once(server, "listening");
      seen[name] = process.getActiveResourcesInfo().includes("TCPServerWrap");
      await new Promise((resolve, reject) => server.close((error) => (error ? reject(error) : resolve())));
    }
    console.log(JSON.stringify(seen));`);
    assert.deepEqual(seen, { http: false, https: false, net: true });
  },
);

compat(
  worker("runtime/application/denied-files"),
  "node:fs can be patched, for named imports, promises and streams too",
  ({ url }) => {
    const names = ["sync", "callback", "promise", "stream"];
    const directory = makeDirectory({});
    const reported = inProcess(`
      import { once } from "node:events";
      import { createReadStream, readFile, readFileSync, writeFileSync } from "node:fs";
      import { open } from "node:fs/promises";
      import { reportDeniedFiles } from ${JSON.stringify(url)};
      import { sendLogTo } from ${JSON.stringify(pathToFileURL(join(repository, "base/log.ts")))};
      process.chdir(${JSON.stringify(directory)});
      for (const name of ${JSON.stringify(names)}) writeFileSync(name, "", { mode: 0 });
      if (process.getuid() === 0) process.setuid(65534);
      const reported = [];
      sendLogTo((_level, message) => reported.push(/"(.*)"/.exec(message)[1]));
      reportDeniedFiles();
      try { readFileSync("sync"); } catch {}
      await new Promise((resolve) => readFile("callback", resolve));
      await open("promise").catch(() => {});
      await once(createReadStream("stream"), "error");
      console.log(JSON.stringify(reported));`);
    assert.deepEqual(reported, names);
  },
);

compat(worker("runtime/application/resolve-api"), "a resolve hook applies to both import and require", ({ url }) => {
  const api = pathToFileURL(join(makeDirectory({ "api.mjs": "export const name = 'the API';" }), "api.mjs"));
  const names = inProcess(`
    import { createRequire } from "node:module";
    import { resolveApiName } from ${JSON.stringify(url)};
    const api = new URL(${JSON.stringify(api)});
    resolveApiName(api);
    console.log(JSON.stringify([(await import("redoubt")).name, createRequire(api)("redoubt").name]));`);
  assert.deepEqual(names, ["the API", "the API"]);
});

compat(
  worker("runtime/application/virtual-files"),
  "node:fs and both module loaders work on a provider mounted with node:vfs",
  ({ url }) => {
    const directory = makeDirectory({
      "a.mjs": "export { default } from './b.cjs';",
      "b.cjs": "module.exports = 'b';",
    });
    const seen = inProcess(`
      import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
      import { createRequire } from "node:module";
      import { mountBorrowedFiles, systemError } from ${JSON.stringify(url)};
      const root = mountBorrowedFiles((realPath, withContent) => {
        const path = ${JSON.stringify(directory)} + realPath;
        if (!existsSync(path)) throw systemError("ENOENT", realPath);
        // As a task's thread gets them.
        const stats = Object.setPrototypeOf(structuredClone(statSync(path)), Object.getPrototypeOf(statSync("/")));
        if (stats.isDirectory()) return { realPath, stats, entries: readdirSync(path) };
        return { realPath, stats, content: withContent ? readFileSync(path) : undefined };
      });
      console.log(JSON.stringify([
        (await import(root + "/a.mjs")).default,
        createRequire(root + "/index.js")("./b.cjs"),
        readdirSync(root).sort(),
        await Promise.try(readFileSync, root + "/missing").catch((error) => error.code),
      ]));`);
    assert.deepEqual(seen, ["b", "b", ["a.mjs", "b.cjs"], "ENOENT"]);
  },
);

compat(worker("runtime/application/call-site"), "getCallSites gives each frame's script and line", async ({ url }) => {
  const { callSite } = await import(url);
  const caller = () => callSite(1);
  const [site, { stack }] = [caller(), new Error()];
  assert.ok(stack.split("\n")[1].includes(`${site.scriptName}:${site.lineNumber}:`), JSON.stringify(site));
  assert.equal(callSite(150), undefined);
});

compat(
  worker("runtime/outbound/dispatcher"),
  "fetch dispatches every hop through a function of ours, into the undici package",
  async ({ t, url }) => {
    const { fetchThrough } = await import(url);
    const server = createServer(({ url: path, headers }, response) => {
      if (path === "/old") response.writeHead(302, { location: "/new" }).end();
      else response.end(JSON.stringify([headers["x-kept"], "x-empty" in headers]));
    }).listen(0, "127.0.0.1");
    const pool = new Agent();
    t.after(() => pool.destroy().then(() => server.close()));
    await once(server, "listening");

    const origin = `http://127.0.0.1:${server.address().port}`;
    const hops = [];
    const poolOf = (hop) => hops.push(hop.origin) && pool;
    const request = new Request(`${origin}/old`, { headers: { "x-kept": "yes", "x-empty": "" } });
    const response = await fetchThrough(poolOf, request, AbortSignal.timeout(20_000));
    assert.deepEqual(await response.json(), ["yes", false]);
    assert.deepEqual(hops, [origin, origin]);
  },
);

compat(
  "api/async-context.compat.ts",
  "enterWith after an await reaches later awaits, but neither the caller nor a sibling",
  async ({ url }) => {
    const { enterContext } = await import(url);
    const storage = new AsyncLocalStorage();
    async function work(store) {
      await null;
      if (store) enterContext(storage, store);
      await null;
      return storage.getStore();
    }
    assert.deepEqual(await Promise.all([work("held"), work()]), ["held", undefined]);
    assert.equal(storage.getStore(), undefined);
  },
);

compat(
  worker("endpoints/mount/server"),
  "an existing server can be made to report its listeners' rejections, and keeps those listeners",
  ({ url }) => {
    const reported = inProcess(`
      import { createServer } from "node:http";
      import { captureRejections } from ${JSON.stringify(url)};
      const server = createServer(() => Promise.reject("the listener's"));
      captureRejections(server);
      const report = server[Symbol.for("nodejs.rejection")];
      server[Symbol.for("nodejs.rejection")] = report && ((...args) => console.log(JSON.stringify(args)));
      server.emit("request", "the request");`);
    assert.deepEqual(reported, ["the listener's", "request", "the request"]);
  },
);

compat(
  worker("transport/http1/response-parser"),
  "llhttp's binding reports interim heads, chunks and trailers, and can be told that a response has no body",
  async ({ url }) => {
    const { ResponseParser } = await import(url);
    const seen = [];
    const parser = new ResponseParser({ onHead: ({ status }) => seen.push(status), onBody: (b) => seen.push(`${b}`) });
    const head = "HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";
    for (const [method, body] of Object.entries({ HEAD: "", GET: "2\r\nhi\r\n0\r\nX-Sum: 1\r\n\r\n" })) {
      parser.expect(method);
      parser.parse(Buffer.from(head + body));
      seen.push(parser.state);
    }
    parser.close();
    assert.deepEqual([...seen, parser.trailers], [103, 200, "whole", 103, 200, "hi", "whole", ["x-sum", "1"]]);
  },
);

compat(
  worker("endpoints/websocket/fragments"),
  "ws keeps pending fragments and chunks in two lists, whose parts can be joined",
  async ({ url }) => {
    const { joinPendingParts } = await import(url);
    const receiver = new Receiver({ maxFragments: 0, maxBufferedChunks: 0 });
    const message = once(receiver, "message");
    const fragments = Array.from({ length: 1000 }, (_, i) => [i === 0 ? 0x01 : 0x00, 1, 0x61]);
    const lastFrameInChunks = [[0x80, 126, 1000 >> 8, 1000 & 0xff], ...Array(1000).fill([0x62])];
    for (const bytes of [...fragments, ...lastFrameInChunks]) {
      receiver.write(Buffer.from(bytes));
      joinPendingParts({ _receiver: receiver });
      assert.ok(receiver._fragments.length < 300 && receiver._buffers.length < 300);
    }
    assert.equal(String((await message)[0]), "a".repeat(1000) + "b".repeat(1000));
  },
);
