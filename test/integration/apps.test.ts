// What an app can take for granted, and what it cannot reach. apps-life-cycle.slow.ts has starts, reloads and stops.
import assert from "node:assert/strict";
import { once } from "node:events";
import { globSync, readFileSync, statSync } from "node:fs";
import { createServer } from "node:net";
import { before, describe, test } from "node:test";
import { WebSocket } from "ws";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { makeCertificate } from "../support/certificates.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { threadsOf, titleOf } from "../support/processes.ts";
import { repository, runCommand, startServer, suiteScope } from "../support/server.ts";

describe("apps", () => {
  const scope = suiteScope();
  let server;
  const inShop = (action, ...args) => inApp(server, "shop", action, ...args);
  const pidOf = (name) => server.children(`app ${name}`)[0];

  before(async () => {
    const { cert, key } = await makeCertificate({ names: ["localhost"] });
    server = await startServer(scope, {
      env: { SERVERS_OWN: "hidden" },
      config: siteWithApps(
        {
          shop: `run server.js --verbose "two words"
            env GREETING hello there
            env EMPTY ""
            env NODE_OPTIONS --require ./tracer.js
            env_file .env
            data uploads`,
          admin: "directory shop/admin\n data records\n env TOKEN admins-own",
          secure: "",
        },
        { tls: true, routes: "proxy /whole/ app:shop\n metrics /metrics" },
      ).replace(" directory admin\n", ""),
      files: {
        "shop/server.js": obedientApp(
          "shop",
          `server.on("upgrade", (req, socket, head) => {
            const { WebSocketServer } = require(${JSON.stringify(`${repository}/node_modules/ws`)});
            new WebSocketServer({ noServer: true }).handleUpgrade(req, socket, head, (ws) => ws.on("message", (m) => ws.send(m)));
          });`,
        ),
        "shop/tracer.js": "globalThis.isTraced = true;",
        "shop/.env": "FROM_FILE=yes\nGREETING=overruled\n",
        "shop/child.js": `process.on("message", async (port) => {
          const answer = await (await fetch("http://localhost:" + port)).text();
          process.send({ answer, rss: process.memoryUsage().rss > 0 }, () => process.exit());
        });`,
        "shop/admin/server.js": obedientApp("admin"),
        "secure/server.js": `require("node:https").createServer(${JSON.stringify({ cert, key })}, (req, res) =>
          res.end(req.socket.encrypted + " " + req.headers.host)).listen(443);`,
      },
    });
  });

  test("is the main module of its own process, with its arguments and only its own variables", async () => {
    const seen = await inShop(() => ({
      isMain: require.main === module,
      args: process.argv.slice(2),
      cwd: process.cwd(),
      isTraced: globalThis.isTraced,
      env: process.env,
    }));
    assert.deepEqual([seen.isMain, seen.isTraced, seen.cwd], [true, true, server.path("shop")]);
    assert.deepEqual(seen.args, ["--verbose", "two words"]);
    const { GREETING, EMPTY, FROM_FILE, PORT, SERVERS_OWN, TOKEN } = seen.env;
    assert.deepEqual([GREETING, EMPTY, FROM_FILE, PORT], ["hello there", "", "yes", "3000"]);
    assert.deepEqual([SERVERS_OWN, TOKEN], [undefined, undefined]);
    assert.equal(titleOf(pidOf("shop")), "redoubt: app shop");
  });

  test("gets requests as from a proxy on loopback, with the prefix replaced only where a path is given", async () => {
    const look = () => [req.url, req.socket.remoteAddress, req.socket.localPort, req.headers["x-forwarded-proto"]];
    assert.deepEqual(await inShop(look), ["/", "::ffff:127.0.0.1", 3000, "https"]);
    assert.equal((await inApp(server, "whole", look))[0], "/whole/");
  });

  test("sees the port that it asked for, though none is opened", async () => {
    assert.deepEqual(await inShop(() => server.address()), { address: "::", family: "IPv6", port: 3000 });
    const sockets = globSync(`/proc/${pidOf("shop")}/fd/*`).map((path) => String(statSync(path).ino));
    const tcp = ["tcp", "tcp6"].flatMap((table) => readFileSync(`/proc/net/${table}`, "utf8").split("\n"));
    assert.deepEqual(
      tcp.filter((row) => sockets.includes(row.trim().split(/\s+/)[9])),
      [],
    );
  });

  test("reaches its own port, from a thread and a child too", async () => {
    const own = `shop ${pidOf("shop")}`;
    for (const host of ["localhost", "127.0.0.1", "[::1]"]) {
      assert.equal(await inShop(async (url) => (await fetch(url)).text(), `http://${host}:3000/`), own);
    }
    const fromThread = await inShop(async () => {
      const code = `fetch("http://localhost:3000").then((r) => r.text()).then((t) => require("worker_threads").parentPort.postMessage(t))`;
      const thread = new (require("node:worker_threads").Worker)(code, { eval: true });
      return (await require("node:events").once(thread, "message"))[0];
    });
    assert.equal(fromThread, own);
    const fromChild = await inShop(async () => {
      const child = require("node:child_process").fork("child.js");
      child.send(3000);
      return (await require("node:events").once(child, "message"))[0];
    });
    assert.deepEqual(fromChild, { answer: own, rss: true });
  });

  test("can listen on more ports and paths, and close them, without losing its requests", async () => {
    const seen = await inShop(async () => {
      const { once } = require("node:events");
      const net = require("node:net");
      const listen = async (...where) => {
        const extra = net.createServer((socket) => socket.end("extra")).listen(...where);
        await once(extra, "listening");
        return extra;
      };
      const call = (...where) =>
        require("node:stream/consumers")
          .text(net.connect(...where))
          .catch(() => "refused");
      const first = await listen(0, "127.0.0.1");
      const { port, address } = first.address();
      const answer = await call(port, address);
      const clash = await listen(port, "127.0.0.1").catch((error) => error.code);
      await first[Symbol.asyncDispose]();
      const again = await listen(port, "127.0.0.1");
      again.close();
      const path = `${require("node:os").tmpdir()}/own.sock`;
      const local = await listen(path);
      const byPath = await call(path);
      local.close();
      return [port > 1023, address, answer, clash, byPath];
    });
    assert.deepEqual(seen, [true, "127.0.0.1", "extra", "EADDRINUSE", "extra"]);
    assert.match((await server.request("/shop/")).text, /^shop /);
  });

  test("can be an https server", async () => {
    assert.equal((await server.request("/secure/")).text, `true 127.0.0.1:${server.port()}`, server.transcript);
  });

  test("can hold WebSockets", async () => {
    const socket = new WebSocket(server.url("/shop/"), { rejectUnauthorized: false });
    await once(socket, "open");
    socket.send("echo");
    assert.equal(String((await once(socket, "message"))[0]), "echo");
    socket.terminate();
  });

  test("can ask about its user and its machine, and use files as programs do, without a denial", async () => {
    const since = server.logs.length;
    const seen = await inShop(async () => {
      const [os, fs] = [require("node:os"), require("node:fs")];
      fs.writeFileSync(`${os.homedir()}/.config`, "home");
      fs.copyFileSync("server.js", "uploads/copy");
      fs.chmodSync("uploads/copy", 0o600);
      fs.utimesSync("uploads/copy", 1, 1);
      fs.renameSync("uploads/copy", "uploads/moved");
      fs.watch("uploads").close();
      const database = new (require("node:sqlite").DatabaseSync)("uploads/shop.db");
      database.exec("pragma journal_mode = wal; create table t (n); insert into t values (7)");
      const { mode, mtimeMs } = fs.statSync("uploads/moved");
      return {
        user: [os.userInfo().username, os.userInfo().homedir === os.tmpdir()],
        loopback: os.networkInterfaces().lo[0].address,
        machine: [os.cpus().length, os.totalmem(), os.uptime(), process.memoryUsage().rss].every((value) => value > 0),
        file: [mode & 0o777, mtimeMs],
        stored: database.prepare("select n from t").get().n,
        child: String(require("node:child_process").execFileSync("node", ["-p", "6 * 7"])),
      };
    });
    assert.deepEqual(seen, {
      user: ["shop", true],
      loopback: "127.0.0.1",
      machine: true,
      file: [0o600, 1000],
      stored: 7,
      child: "42\n",
    });
    assert.deepEqual(
      server.logs.slice(since).filter(({ msg }) => /denied/.test(msg)),
      [],
    );
  });

  test("has its output logged under its name", async () => {
    await inShop(() => console.log("a line of the shop's"));
    assert.equal((await server.waitForLog(/^a line of the shop's$/)).process, "app shop");
  });

  test("writes only its data and its temporary directory", async () => {
    const write = (path) => require("node:fs").writeFileSync(path, "x") ?? "written";
    const others = await inApp(server, "admin", () => process.env.TMPDIR);
    for (const path of ["server.js", "new.js", "/tmp/redoubt-stray", `${others}/x`, "admin/records/x"]) {
      assert.equal(await inShop(write, path), "failed: EACCES", path);
    }
  });

  test("cannot read a key, the configuration, another app, or any process but itself", async () => {
    const read = (path) => require("node:fs").readFileSync(path).length > 0;
    const keys = globSync(server.path(".keymgr/**/*.pem"));
    assert.ok(keys.length > 0);
    const processes = [server.pid, pidOf("admin")].flatMap((pid) => [`/proc/${pid}/cmdline`, `/proc/${pid}/status`]);
    for (const path of [
      ...keys,
      "../redoubt.conf",
      "admin/server.js",
      "../secure/server.js",
      "/etc/passwd",
      ...processes,
    ]) {
      assert.equal(await inShop(read, path), "failed: EACCES", path);
    }
    assert.equal(await inShop(read, "/proc/self/status"), true);
  });

  test("has no shell, and cannot start a program that it has written", async () => {
    const start = (...command) => require("node:child_process").spawnSync(command[0], command.slice(1)).error?.code;
    await inShop(() => require("node:fs").writeFileSync("uploads/program", `#!${process.execPath}\n`, { mode: 0o755 }));
    for (const program of ["/bin/sh", "/usr/bin/env", "uploads/program"])
      assert.equal(await inShop(start, program), "EACCES", program);
  });

  test("cannot make a file in memory, which it could execute past Landlock", async () => {
    const make = () =>
      require("node:ffi")
        .dlopen("libc.so.6", { memfd_create: { arguments: ["pointer", "uint32"], return: "int32" } })
        .functions.memfd_create(Buffer.from("program\0"), 0);
    assert.equal(await inApp(server, "shop", make), -1);
  });

  test("cannot make a socket linger, whose closing would stall the parent", async () => {
    const lingers = () => {
      const call = (...types) => ({ arguments: ["int32", "int32", "int32", ...types], return: "int32" });
      const signatures = {
        socket: call(),
        setsockopt: call("pointer", "uint32"),
        getsockopt: call("pointer", "pointer"),
      };
      const libc = require("node:ffi").dlopen("libc.so.6", signatures).functions;
      const [fd, wanted, got] = [libc.socket(2, 1, 0), Int32Array.of(1, 3600), Int32Array.of(-1, -1)];
      return [libc.setsockopt(fd, 1, 13, wanted, 8), libc.getsockopt(fd, 1, 13, got, Uint32Array.of(8)), got[0]];
    };
    assert.deepEqual(await inApp(server, "shop", lingers), [0, 0, 0]);
  });

  test("cannot connect to the control socket, a port of this host, or another app's port", async (t) => {
    const bystander = createServer((socket) => socket.end()).listen(0, "127.0.0.1");
    await once(bystander, "listening");
    t.after(() => bystander.close());
    const control = globSync(
      ["/run/redoubt", "/dev/shm/redoubt-*"].map((directory) => `${directory}/${server.pid}-*.sock`),
    );
    assert.equal(control.length, 1);
    const connect = (where) =>
      require("node:events")
        .once(require("node:net").connect(where), "connect")
        .then(() => "connected");
    const ports = [bystander.address().port, server.port()].map((port) => ({ port, host: "127.0.0.1" }));
    for (const where of [{ path: control[0] }, ...ports]) {
      assert.match(await inShop(connect, where), /^failed: (EPERM|EACCES)$/, JSON.stringify(where));
    }
    // Both listen on port 3000, and each finds only itself there.
    assert.match(await inApp(server, "admin", async () => (await fetch("http://localhost:3000")).text()), /^admin /);
  });

  test("is a user of its own, without capabilities or groups, and owns its data", needsRoot, async () => {
    const [shop, admin] = ["shop", "admin"].map((name) => threadsOf(pidOf(name)));
    const uids = [shop, admin, threadsOf(server.children("worker")[0])].map(([{ Uid }]) => Number.parseInt(Uid, 10));
    assert.equal(new Set([0, ...uids]).size, 4);
    for (const { CapPrm, NoNewPrivs, Groups, Gid, Seccomp } of shop) {
      assert.deepEqual(
        [Number(CapPrm), NoNewPrivs, Groups.trim(), Number.parseInt(Gid, 10), Seccomp],
        [0, "1", "", uids[0], "2"],
      );
    }
    assert.equal(statSync(server.path("shop/uploads")).uid, uids[0]);
    assert.equal(await inShop((pid) => process.kill(pid, 0), pidOf("admin")), "failed: EPERM");
  });

  test("shows in status and in the metrics", async () => {
    const { stdout } = await runCommand(["status", "--json", "-p", String(server.pid)]);
    const { state, memory } = JSON.parse(stdout).processes.find(({ name }) => name === "app shop");
    assert.deepEqual([state, memory > 0], ["serving", true]);
    assert.match((await server.request("/metrics")).text, /^redoubt_app_instances\{app="shop"\} 1$/m);
  });
});
