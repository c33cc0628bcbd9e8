// What Node already has, under the sandbox: TCP, UDP, name look-ups and subprocesses.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { randomInt } from "node:crypto";
import { readFileSync } from "node:fs";
import http from "node:http";
import net from "node:net";
import { before, describe, test } from "node:test";
import { invoke, outboundApp, outboundHandlers } from "../support/outbound-app.ts";
import { answerDns, ftpServer, listening, smtpServer, udpServer } from "../support/peers.ts";
import { needs, needsRoot, unlessHostHas } from "../support/prerequisites.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `${outboundApp}
import { execFile, spawn } from "node:child_process";
import { createSocket } from "node:dgram";
import { lookup, Resolver } from "node:dns/promises";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { text } from "node:stream/consumers";
import { promisify } from "node:util";

const taking = (work) => (req) => outcome(async () => ({ value: await work(...(await req.json())) }));
export const tcp = taking((port) => text(connect(port, "localhost").end("over TCP")));
export const udp = taking(async (port) => {
  await using socket = createSocket("udp4");
  socket.send("over UDP", port, "127.0.0.1");
  return String((await once(socket, "message"))[0]);
});
export const listen = taking(async () => {
  const server = createServer((socket) => socket.end("accepted")).listen(0, "127.0.0.1");
  await once(server, "listening");
  return server.address().port;
});
export const resolve = taking((name, server) => {
  const resolver = new Resolver();
  resolver.setServers([server]);
  return resolver.resolve4(name);
});
export const look = taking(async (name) => (await lookup(name)).address);
export const run = taking((file, args, options, input) => new Promise((resolve) => {
  execFile(file, args, options, (error, stdout, stderr) =>
    resolve({ status: error?.code ?? 0, signal: error?.signal ?? undefined, stdout, stderr })).stdin.on("error", () => {}).end(input);
}));
export const leave = taking(() => [
  spawn("/bin/sleep", ["100"]).pid,
  spawn("/bin/sleep", ["100"], { detached: true }).pid,
  // It moves to a process group of its own.
  spawn("/usr/bin/timeout", ["100", "/bin/sleep", "100"]).pid,
]);
`;
const handlers = [...outboundHandlers, "tcp", "udp", "listen", "resolve", "look", "run", "leave"];
const start = (t, global, options) => startServer(t, { app, config: site({ handlers, global }), ...options });
const denialsOf = (server) => server.logs.map(({ msg }) => msg).filter((msg) => msg.includes("sandbox denied"));
const webServer = (t) =>
  listening(
    t,
    http.createServer((_req, res) => res.end("reached")),
  );

async function assertSocketsWork(t, server) {
  const echo = await listening(
    t,
    net.createServer((socket) => socket.pipe(socket)),
  );
  assert.deepEqual(await invoke(server, "tcp", echo.port), { value: "over TCP" });
  const mirror = await udpServer(t, (message) => message);
  assert.deepEqual(await invoke(server, "udp", mirror.address().port), { value: "over UDP" });
  const names = `127.0.0.1:${(await udpServer(t, answerDns)).address().port}`;
  assert.deepEqual(await invoke(server, "resolve", "api.test", names), { value: ["127.0.0.1"] });
  const { value: port } = await invoke(server, "listen");
  assert.equal((await net.connect(port, "127.0.0.1").toArray()).join(""), "accepted");
  const url = `http://localhost:${(await webServer(t)).port}/`;
  for (const client of ["call", "plain"]) assert.equal((await invoke(server, client, url)).text, "reached");
}

test("by default nothing connects or runs, and each refusal names its directive", async (t) => {
  const server = await start(t, "");
  const web = await webServer(t);
  const { code, message } = await invoke(server, "call", `http://127.0.0.1:${web.port}/`);
  assert.deepEqual([code, message.split("add: ")[1]], ["denied", `outbound 127.0.0.1 ${web.port}`]);
  assert.equal((await invoke(server, "plain", `http://127.0.0.1:${web.port}/`)).cause, "EPERM");
  await server.waitForLog(/denied socket.*add: outbound HOST PORT/);
  assert.equal((await invoke(server, "run", "/bin/true", [], {})).code, "EPERM");
  await server.waitForLog(/add: pledge proc exec/);
});

test("with pledge inet, TCP, UDP, the resolver and both fetches work, and log no denial", async (t) => {
  const server = await start(t, "pledge inet");
  await assertSocketsWork(t, server);
  await server.stop();
  assert.deepEqual(denialsOf(server), []);
});

const needsMountNamespaces = {
  ...needsRoot,
  ...needs("unshare"),
  ...unlessHostHas(spawnSync("unshare", ["--mount", "true"]).status === 0, "needs root and mount namespaces"),
};

// The server gets a resolv.conf of its own, in a mount namespace of its own.
describe("with a name server", needsMountNamespaces, () => {
  const scope = suiteScope();
  const address = `127.53.${randomInt(256)}.${randomInt(1, 255)}`;
  const jail = "privsep worker {\n root jail\n}";
  const options = {
    files: { "resolv.conf": `nameserver ${address}\n`, "jail/.keep": "" },
    wrapper: ["unshare", "--mount", "sh", "-c", 'mount --bind resolv.conf /etc/resolv.conf && exec "$@"', "sh"],
  };
  before(() => udpServer(scope, answerDns, 53, address));

  for (const [where, root] of Object.entries({ "outside a chroot": "", "in a chroot": jail })) {
    test(`${where}, an outbound line is enough to reach a host by name`, async (t) => {
      const web = await webServer(t);
      const ftp = await ftpServer(t, { files: new Map([["a", Buffer.from("a file")]]) });
      const smtp = await smtpServer(t);
      const lines = `outbound api.test ${web.port} ${ftp.port} ${ftp.dataPort} ${smtp.port}\noutbound gone.test ${web.port}`;
      const server = await start(t, `${root}\n${lines}`, options);
      for (const client of ["call", "plain"]) {
        assert.equal((await invoke(server, client, `http://api.test:${web.port}/`)).text, "reached");
      }
      assert.equal((await invoke(server, "call", `ftp://api.test:${ftp.port}/a`)).text, "a file");
      const email = { from: "a@example.com", to: "b@example.com" };
      assert.deepEqual((await invoke(server, "mail", `smtp://api.test:${smtp.port}`, email)).accepted, [email.to]);
      const { code, message } = await invoke(server, "call", `http://gone.test:${web.port}/`);
      assert.deepEqual([code, message], ["dns", `GET http://gone.test:${web.port}: the host was not found`]);
      await server.stop();
      assert.deepEqual(denialsOf(server), []);
    });

    test(`${where}, pledge inet gives sockets and look-ups with no denial`, async (t) => {
      const server = await start(t, `${root}\npledge inet`, options);
      await assertSocketsWork(t, server);
      assert.deepEqual(await invoke(server, "look", "api.test"), { value: "127.0.0.1" });
      await server.stop();
      assert.deepEqual(denialsOf(server), []);
    });
  }
});

describe("with pledge proc exec", needs("bash", "timeout"), () => {
  const scope = suiteScope();
  let server;
  before(async () => {
    // It is started with a stray descriptor, as a careless script would do.
    const wrapper = ["bash", "-c", 'exec "$@" 99<redoubt.conf', "bash"];
    server = await start(scope, "pledge proc exec", { wrapper });
  });
  const run = async (file, args, options = {}, input = "") =>
    (await invoke(server, "run", file, args, options, input)).value;
  const statusOf = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/stat`, "latin1").split(") ")[1].split(" ");
    } catch {
      return undefined;
    }
  };

  test("a program gets its arguments, environment and input, and gives its output and status", async () => {
    const script = 'cat; echo "$1 $NOTE" >&2; exit 3';
    const outcome = await run("/bin/sh", ["-c", script, "sh", "a; b"], { env: { NOTE: "noted" } }, "input");
    assert.deepEqual(outcome, { status: 3, stdout: "input", stderr: "a; b noted\n" });
  });

  test("a time-out kills it", async () => {
    assert.equal((await run("/bin/sleep", ["100"], { timeout: 100, killSignal: "SIGKILL" })).signal, "SIGKILL");
    assert.deepEqual(denialsOf(server), []);
  });

  test("it is confined like its worker, and holds none of its descriptors", async () => {
    const identity = (status) => status.match(/^(Uid|NoNewPrivs|Seccomp|Seccomp_filters|CapEff):.*/gm);
    const workers = readFileSync(`/proc/${server.children("worker")[0]}/status`, "latin1");
    assert.deepEqual(identity((await run("/bin/cat", ["/proc/self/status"])).stdout), identity(workers));
    assert.match((await run("/bin/cat", [import.meta.filename])).stderr, /Permission denied/);
    // 252 reports denied files to the parent, and 3 is the listing's own.
    assert.equal((await run("/bin/ls", ["/proc/self/fd"])).stdout, "0\n1\n2\n252\n3\n");
  });

  test("it outlives neither a reload nor a crash, even if it is detached or leads a group", async () => {
    const endings = [() => server.reload(), () => process.kill(server.children("worker")[0], "SIGKILL")];
    for (const end of endings) {
      const { value: pids } = await invoke(server, "leave");
      await until(() => statusOf(pids[2])[2] === String(pids[2]), "timeout to make its group");
      await end();
      await until(() => pids.every((pid) => (statusOf(pid)?.[0] ?? "Z") === "Z"), "the programs to end");
    }
  });
});
