// What the *.compat.ts files rely on in the runtime, which no documentation promises.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { globSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { describe, test } from "node:test";
import { promisify } from "node:util";
import { makeDirectory, repository } from "../support/server.ts";

/** In a process of its own, since these patches cannot be undone. Resolves with what it printed. */
async function runModule(source) {
  const options = { cwd: import.meta.dirname };
  return (await promisify(execFile)(process.execPath, ["--input-type=module", "-e", source], options)).stdout.trim();
}

describe("dns.compat.ts", () => {
  test("connections, and every way to call lookup, reach the replacement; new name servers reach imports", async () => {
    const printed = await runModule(`
      import { getServers, lookup } from "node:dns";
      import { lookup as promised } from "node:dns/promises";
      import { once } from "node:events";
      import { createServer } from "node:http";
      import { connect } from "node:net";
      import { promisify } from "node:util";
      import { replaceLookup, replaceNameServers } from "../../sandbox/dns.compat.ts";

      const asked = [];
      const found = { address: "127.0.0.1", family: 4 };
      replaceLookup(async (name, options) => (asked.push(options?.all ? "all" : "one"), options?.all ? [found] : found));
      const server = createServer((_req, res) => res.end()).listen(0, "127.0.0.1");
      await once(server, "listening");
      const { port } = server.address();
      asked.length = 0;
      await once(connect(port, "localhost"), "connect");
      await fetch("http://localhost:" + port);
      const called = await new Promise((resolve) => lookup("localhost", (...results) => resolve(results)));
      const results = [called, await promised("localhost"), await promisify(lookup)("localhost")];
      replaceNameServers(["127.0.0.9"]);
      console.log(JSON.stringify([asked, results, getServers()]));
      process.exit();`);
    const found = { address: "127.0.0.1", family: 4 };
    assert.deepEqual(JSON.parse(printed), [
      ["all", "all", "one", "one", "one"],
      [[null, "127.0.0.1", 4], found, found],
      ["127.0.0.9"],
    ]);
  });
});

describe("output.compat.ts", () => {
  test("all that the main thread and another thread print survives an abrupt end", async () => {
    const print = `
      const { writeOutputSynchronously } = await import("../../base/output.compat.ts");
      writeOutputSynchronously();
      if (process.stdout._handle && !process.stdout._handle.setBlocking) throw new Error("setBlocking is gone");
      for (let i = 0; i < 3000; i++) console.log("x".repeat(99));`;
    const printed = await runModule(`
      import { Worker } from "node:worker_threads";
      const done = new Int32Array(new SharedArrayBuffer(4));
      const thread = ${JSON.stringify(`${print}
        const { workerData } = await import("node:worker_threads");
        Atomics.store(workerData, 0, 1);
        Atomics.notify(workerData, 0);`)};
      new Worker(thread, { eval: true, workerData: done });
      ${print}
      Atomics.wait(done, 0, 0, 60_000);
      process.reallyExit(0);`);
    assert.equal(printed.split("\n").length, 6000);
  });
});

describe("execve.compat.ts", () => {
  test("the program runs under the same pid, with the given environment", async () => {
    const printed = await runModule(`
      import { execve } from "../../base/execve.compat.ts";
      execve(["/bin/sh", "-c", "echo $(($$ - PID))"], { PID: String(process.pid) });`);
    assert.equal(printed, "0");
  });
});

describe("sea.compat.ts", () => {
  test("its imports and --build-sea exist, and a file runs as the main module with another hidden", async () => {
    const directory = makeDirectory({
      "hidden.mjs": "",
      "entry.mjs": `console.log(import.meta.main, await import("./hidden.mjs").catch((error) => error.code));`,
      "start.mjs": `
        import * as sea from ${JSON.stringify(import.meta.resolve("../../cli/build/sea.compat.ts"))};
        console.log(sea.isSingleExecutable());
        sea.hideModules((url) => url.endsWith("/hidden.mjs"));
        sea.runMain(import.meta.dirname + "/entry.mjs");`,
    });
    const { stdout } = await promisify(execFile)(process.execPath, [join(directory, "start.mjs")]);
    assert.equal(stdout, "false\ntrue MODULE_NOT_FOUND\n");
    assert.match((await promisify(execFile)(process.execPath, ["--help"])).stdout, /--build-sea/);
  });
});

describe("pg.compat.ts", () => {
  test("pg starts with only the given parameters, keeps the server name, and survives an unreadable message", async () => {
    const printed = await runModule(`
      import { once } from "node:events";
      import { createServer } from "node:net";
      import pg from "pg";
      import * as compat from "../../processes/worker/runtime/pgsql/pg.compat.ts";

      process.env.PGOPTIONS = "unwanted";
      const firstBytes = [];
      const server = createServer((socket) => socket.on("error", () => {}).once("data", (bytes) => {
        firstBytes.push(bytes.toString("latin1"));
        socket.end(Buffer.from("520000000800000007", "hex"));
      })).listen(0, "127.0.0.1");
      await once(server, "listening");
      const failures = [];
      for (const options of [{ ssl: false }, { ssl: { servername: "named.test" }, sslnegotiation: "direct" }]) {
        const client = new pg.Client({ host: "localhost", port: server.address().port, ...options });
        compat.sendOnly(client, { user: "wanted" });
        compat.keepServerName(client.connection);
        compat.containParserErrors(client.connection);
        failures.push(await client.connect().catch(({ message }) => message));
      }
      console.log(JSON.stringify([...firstBytes, failures[0]]));
      process.exit();`);
    const [startUp, hello, failure] = JSON.parse(printed);
    assert.equal(startUp.slice(8), "user\0wanted\0client_encoding\0UTF8\0\0");
    assert.match(hello, /named\.test/);
    assert.match(failure, /Unknown authentication/);
  });
});

describe("descriptor.compat.ts", () => {
  test("a socket's _handle.fd is its connection, which outlives the socket once duplicated", async () => {
    const printed = await runModule(`
      import { once } from "node:events";
      import { connect, createServer, Socket } from "node:net";
      import { descriptorFrom } from "../../ipc/cluster/descriptor.compat.ts";

      const server = createServer((socket) => new Socket({ fd: descriptorFrom(socket) }).end("handed over"));
      await once(server.listen(0, "127.0.0.1"), "listening");
      connect(server.address().port, "127.0.0.1").on("close", () => server.close()).pipe(process.stdout);`);
    assert.equal(printed, "handed over");
  });
});

describe("contextOf in native/tls.cc", () => {
  test("a napi_value is a V8 handle, from which Node gives a secure context's SSL_CTX", async () => {
    const printed = await runModule(`
      import { createSecureContext } from "node:tls";
      import { native } from "../../native/index.ts";

      native.prepareContext(createSecureContext({ ca: [] }));
      try { native.prepareContext({}); } catch (error) { console.log(error.message); }`);
    assert.equal(printed, "expected a secure context");
  });
});

describe("memory-usage.compat.ts", () => {
  test("the replacement has the members of the original", async () => {
    const printed = await runModule(`
      import { replaceMemoryUsage } from "../../base/memory-usage.compat.ts";
      const original = Object.keys(process.memoryUsage());
      replaceMemoryUsage(() => 7);
      const usage = process.memoryUsage();
      console.log(JSON.stringify([original.filter((name) => !(usage[name] > 0)), usage.rss, process.memoryUsage.rss()]));`);
    assert.equal(printed, "[[],7,7]");
  });
});

describe("garbage.compat.ts", () => {
  test("a flag gives it a collector for the young generation, and the application none", async () => {
    const printed = await runModule(`
      import { GCProfiler } from "node:v8";
      import { runInNewContext } from "node:vm";
      import { noteGarbage } from "../../native/garbage.compat.ts";
      noteGarbage(2 ** 30);
      const profiler = new GCProfiler();
      profiler.start();
      noteGarbage(2 ** 30);
      console.log(profiler.stop().statistics.map(({ gcType }) => gcType).join(), typeof gc, runInNewContext("typeof gc"));`);
    assert.match(printed, /^(Scavenge|MinorMarkSweep) undefined undefined$/);
  });
});

describe("libseccomp.compat.ts", () => {
  test("node:ffi passes strings, pointers and buffers", async () => {
    const printed = await runModule(`
      import { Action, compileProgram, syscallName, syscallNumber } from "../../native/libseccomp.compat.ts";
      const number = syscallNumber("openat");
      const comparisons = [{ index: 2, mask: 0xffff_ffffn, value: 0x1234_5678n }];
      const program = compileProgram([{ number, comparisons }], Action.allow, Action.killProcess);
      console.log(syscallName(number), syscallNumber("no_such_call"), program.includes("78563412", "hex"));`);
    assert.equal(printed, "openat undefined true");
  });
});

describe("package-root.compat.ts", () => {
  test("findPackageJSON gives the nearest manifest above a module", async () => {
    const { packageRootOf } = await import("../../base/package-root.compat.ts");
    assert.equal(packageRootOf(import.meta.url), resolve(repository));
  });
});

describe("app/node.compat.ts", () => {
  test("the listen() of net.Server is that of a TLS server too, which alone has setSecureContext", async () => {
    const printed = await runModule(`
      import fs from "node:fs";
      import { syncBuiltinESMExports } from "node:module";
      import { announceTlsServers } from "../../processes/app/node.compat.ts";
      const announced = [];
      fs.writeSync = (_descriptor, text) => announced.push(text);
      syncBuiltinESMExports();
      announceTlsServers();
      for (const name of ["http", "https"]) (await import("node:" + name)).createServer().listen(0, "127.0.0.1").unref();
      process.stdout.write(announced.join());`);
    assert.equal(printed, "T0");
  });
});

describe("the source as a whole", () => {
  const read = (path) => readFileSync(join(repository, path), "utf8");
  const folders = "{api,base,cli,ipc,native,policies,processes,sandbox,settings}";
  const sources = globSync(`${folders}/**/*.ts`, { cwd: repository });

  test("every compat file is named in a test/unit/*compat.test.ts", () => {
    const tests = globSync("test/unit/*compat.test.ts", { cwd: repository }).map(read).join();
    const isNamed = (path) =>
      tests.includes(path) || tests.includes(`worker("${path.replace(/^processes\/worker\/|\.compat\.ts$/g, "")}")`);
    assert.deepEqual(
      sources.filter((path) => path.endsWith(".compat.ts") && !isNamed(path)),
      [],
    );
  });

  test("no other file uses an interface that is known to be unstable", () => {
    const unstable =
      /["']node:(?:_|vfs|ffi|sea)\w*|process\.(?:binding|execve|reallyExit)|registerHooks|getCallSites|enterWith|findPackageJSON|stripTypeScriptTypes|syncBuiltinESMExports|setFlagsFromString|Symbol\.for\("(?:undici|nodejs)|\._(?!(?:read|writev?|final|destroy)\b)[a-z]\w*/g;
    const uses = sources
      .filter((path) => !path.endsWith(".compat.ts"))
      .flatMap((path) => (read(path).match(unstable) ?? []).map((use) => `${path}: ${use}`));
    assert.deepEqual(uses, []);
  });
});
