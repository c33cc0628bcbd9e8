import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { makeCertificate, makeCrl } from "../support/certificates.ts";
import { connectTls, RawClient, request } from "../support/client.ts";
import { launchServer, startExample, startServer, suiteScope } from "../support/server.ts";
import { assertErrors } from "../support/settings.ts";
import { until } from "../support/wait.ts";

const MIB = 1024 * 1024;

const app = `
import { once } from "node:events";
import { pipeline } from "node:stream/promises";
import { buffer, text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { worker } from "redoubt";

let produced = 0;
let gate = Promise.withResolvers();

const scenes = {
  echo: (c) => c.pipe(c),
  who: (c) => c.end(JSON.stringify({ address: c.address, port: c.port, secure: c.secure, serverName: c.serverName,
    subject: c.clientCertificate?.subject, worker: worker.id })),
  async shout(c) { const all = await text(c); await sleep(20); c.end(all.toUpperCase()); },
  async brief(c) { c.idleTimeout = 1000; await text(c).catch((error) => { console.log("brief: " + error.code); throw error; }); },
  patient(c) { c.idleTimeout = 0; c.pipe(c); },
  flood: (c) => pipeline(function* () { for (produced = 0; produced < 64; produced++) yield Buffer.alloc(${MIB}); }, c),
  produced: (c) => c.end(String(produced)),
  async count(c) { c.idleTimeout = 0; await gate.promise; const { length } = await buffer(c); console.log("counted " + length); c.end(String(length)); },
  open(c) { gate.resolve(); gate = Promise.withResolvers(); c.end(); },
  rejects: async () => { throw new Error("a rejection"); },
  listener: (c) => c.on("data", () => { throw new Error("a listener's throw"); }),
  promise: (c) => c.on("data", async () => { throw new Error("a listener's rejection"); }),
  destroys: (c) => c.destroy(new Error("a stream error")),
  misuse(c) { c.idleTimeout = "long"; },
  crash: (c) => c.on("data", () => process.exit(7)),
  polite(c) { c.idleTimeout = 0; c.on("retire", () => c.end("retiring " + c.isRetiring)); },
};

/** The first line names a scene, and is answered with "> ". */
export async function play(c) {
  const [name] = await once(c, "data");
  c.pause();
  c.write("> ");
  const result = scenes[String(name).trim()](c);
  if (c.listenerCount("data") > 0) c.resume();
  return result;
}
export const throws = () => { throw new Error("a throw"); };
export const hello = () => "over HTTP";
`;

async function enter(socket, scene) {
  const client = new RawClient(socket).send(`${scene}\n`);
  await client.waitFor(/^> /);
  return client;
}
const dial = (port) => net.connect({ host: "127.0.0.1", port, allowHalfOpen: false });
const replyOf = async (client) => (await client.closed()).slice(2);
const who = async (socket) => JSON.parse(await replyOf(await enter(socket, "who")));

describe("a raw protocol", () => {
  const scope = suiteScope();
  let server;
  let authority;
  let member;
  const scene = (name) => enter(dial(server.port("plain")), name);
  const portOf = (index) => Number(new URL(server.logs.findLast((entry) => entry.listeners).listeners[index].url).port);
  const secure = (options) => connectTls(server.port("secure"), options);
  const asMember = () => secure({ servername: "members.test", cert: member.cert, key: member.key });

  before(async () => {
    authority = await makeCertificate({ name: "Members", ca: true });
    member = await makeCertificate({ name: "ann", issuer: authority });
    server = await startServer(scope, {
      app,
      files: { "ca.pem": authority.cert, "crl.pem": await makeCrl(authority, []) },
      config: `
        workers 1
        worker_drain_timeout 1
        load app.ts
        server plain {
          bind 127.0.0.1 0 play
          bind 127.0.0.1 0 throws
          bind 127.0.0.1 0
          unix raw.sock play
          tls no
        }
        server secure {
          bind 127.0.0.1 0 play
        }
        domain * {
          attach plain
          route / {
            handler hello
          }
        }
        domain localhost {
          attach secure
        }
        domain members.test {
          attach secure
          client_verify ca.pem crl.pem
        }`,
    });
  });

  test("each binding of a server has its own protocol", async () => {
    const client = await scene("echo");
    await client.send("GET / HTTP/1.1\r\n\r\n\xff\0").waitFor(/^> GET \/ HTTP\/1.1\r\n\r\n\xff\0$/);
    client.socket.destroy();
    assert.equal((await request(`http://127.0.0.1:${portOf(2)}/`)).text, "over HTTP");
    assert.match(`${server.url("", "plain")} ${server.url("", "secure")}`, /^tcp:\/\/\S+ tls:\/\//);
  });

  test("the export learns the peer's address, server name and certificate", async () => {
    const socket = dial(server.port("plain"));
    await once(socket, "connect");
    const port = socket.localPort;
    assert.deepEqual(await who(socket), { address: "127.0.0.1", port, secure: false, worker: 1 });
    assert.deepEqual(await who(net.connect(server.path("raw.sock"))), { secure: false, worker: 1 });
    const offering = await secure({ ALPNProtocols: ["h2", "http/1.1"] });
    assert.equal(offering.alpnProtocol, false);
    assert.partialDeepStrictEqual(await who(offering), { secure: true, serverName: "localhost" });
    assert.partialDeepStrictEqual(await who(await asMember()), { serverName: "members.test", subject: "CN=ann" });
    assert.equal(await new RawClient(await secure({ servername: "members.test" })).send("who\n").closed(), "");
  });

  test("a client that has finished sending still gets its reply", async () => {
    for (const connect of [() => dial(server.port("plain")), secure, () => net.connect(server.path("raw.sock"))]) {
      const client = await enter(await connect(), "shout");
      client.socket.end("last words");
      assert.equal(await replyOf(client), "LAST WORDS");
    }
  });

  test("nothing is lost when a client closes a Unix socket before the export reads", async () => {
    for (const size of [10, 150_000]) {
      const { socket } = await enter(net.connect(server.path("raw.sock")), "count");
      socket.write(Buffer.alloc(size), () => socket.destroy());
      await once(socket, "close");
      await replyOf(await scene("who"));
      await scene("open");
      await server.waitForLog(new RegExp(`^counted ${size}$`));
    }
  });

  test("idle connections close after 5 s, or after their own time-out, which traffic restarts", async () => {
    const patient = await scene("patient");
    const started = performance.now();
    const usual = await scene("echo");
    const brief = await scene("brief");
    let lastSent;
    for (let count = 0; count < 15 && !brief.isClosed; count++) {
      lastSent = performance.now();
      brief.send("x");
      await sleep(100);
    }
    await brief.closed();
    assert.ok(performance.now() - lastSent >= 1000);
    await server.waitForLog(/^brief: ETIMEDOUT$/);
    await usual.closed();
    assert.ok(performance.now() - started >= 5000);
    await patient.send("still here").waitFor(/still here/);
    patient.socket.destroy();
  });

  /** Resolves with the value once it has stopped changing. */
  async function settled(read) {
    let last;
    await until(async () => {
      const previous = last;
      await sleep(100);
      last = await read();
      return last === previous;
    }, "the transfer to stall");
    return last;
  }

  test("a client that does not read holds the writer back", async () => {
    const socket = dial(server.port("plain"));
    socket.write("flood\n");
    await once(socket, "readable");
    assert.ok((await settled(async () => Number(await replyOf(await scene("produced"))))) < 32);
    assert.equal(await socket.reduce((total, chunk) => total + chunk.length, -2), 64 * MIB);
  });

  test("an export that does not read holds the client back", async () => {
    const client = await scene("count");
    let sent = 0;
    const sendNext = () => (sent++ < 64 ? client.socket.write(Buffer.alloc(MIB), sendNext) : client.socket.end());
    sendNext();
    assert.ok((await settled(() => sent)) < 32);
    await scene("open");
    assert.equal(await replyOf(client), String(64 * MIB));
  });

  test("a client that leaves or idles is no error", async () => {
    for (const name of ["flood", "shout", "echo"]) (await scene(name)).socket.resetAndDestroy();
    await replyOf(await scene("who"));
    assert.deepEqual(
      server.logs.filter(({ level }) => level >= 50),
      [],
    );
  });

  test("a throw, a rejection or a stream error resets that connection alone, and is logged once", async () => {
    const bystander = await scene("patient");
    const failures = {
      rejects: /a rejection/,
      listener: /a listener's throw/,
      promise: /a listener's rejection/,
      destroys: /a stream error/,
      misuse: /idleTimeout must be a number/,
    };
    for (const [name, pattern] of Object.entries(failures)) {
      const client = new RawClient(dial(server.port("plain"))).send(`${name}\n`);
      if (["listener", "promise"].includes(name)) await client.waitFor(/> /).then(() => client.send("x"));
      await client.closed();
      assert.equal(client.error?.code, "ECONNRESET", name);
      assert.match((await server.waitForLog(pattern)).msg, /^play failed: /);
    }
    await new RawClient(dial(portOf(1))).closed();
    await server.waitForLog(/^throws failed: a throw$/);
    assert.equal(server.logs.filter(({ level }) => level >= 50).length, 6);
    await bystander.send("unharmed").waitFor(/unharmed/);
    bystander.socket.destroy();
  });

  test("a client whose certificate is revoked is cut off, even if the export ignores it", async () => {
    const client = await enter(await asMember(), "patient");
    server.write({ "crl.pem": await makeCrl(authority, [member]) });
    await server.reloadCertificates();
    await client.closed();
  });

  test("a crash in a listener is blamed on the export", async () => {
    (await scene("crash")).send("x");
    await server.waitForLog(/exited with status 7 in handler play/);
    await server.waitForLog(/is serving again/);
  });
});

describe("a server with no HTTP and no domain", () => {
  const scope = suiteScope();
  const plain = (name, line = "") => `server ${name} {\nbind 127.0.0.1 0 play\ntls no\n${line}\n}`;
  let server;
  const scene = (name, at = "shared") => enter(dial(server.port(at)), name);

  before(async () => {
    const servers = [plain("shared"), plain("first", "worker 1"), plain("second", "worker 2")].join("\n");
    const config = `workers 2\nworker_no_accept 2\nworker_max_connections 2\nworker_stop_timeout 1\nload app.ts\n${servers}`;
    server = await startServer(scope, { app, config });
  });

  test("a worker has a listener of its own, before a reload and after", async () => {
    const ports = ["shared", "first", "second"].map((name) => server.port(name));
    const assertOwners = async () => {
      for (let count = 0; count < 12; count++)
        assert.equal((await who(dial(ports[count % 3]))).worker, [1, 1, 2][count % 3]);
    };
    await assertOwners();
    await server.reload();
    await assertOwners();
    assert.deepEqual(server.children("keymgr"), []);
  });

  test("a full worker accepts no more until a connection ends", async () => {
    const held = [await scene("patient"), await scene("patient")];
    const waiting = new RawClient(dial(server.port("shared"))).send("who\n");
    for (const client of held) await client.send("ping").waitFor(/ping/);
    assert.equal(waiting.received, "");
    held[0].socket.end();
    await waiting.waitFor(/worker/);
    held[1].socket.end();
  });

  test("a reload asks connections to retire, and lets those that will not go on", async () => {
    const [polite, busy] = [await scene("polite"), await scene("patient")];
    await server.reload();
    assert.equal(await replyOf(polite), "retiring true");
    await busy.send("after the reload").waitFor(/after the reload/);
    busy.socket.end();
    await until(() => server.children("worker").length === 2, "the old workers to end");
  });

  test("a stop does the same, until worker_stop_timeout", async () => {
    const [polite, busy] = [await scene("polite"), await scene("patient")];
    assert.equal((await server.stop()).status, 0);
    assert.equal(await replyOf(polite), "retiring true");
    await busy.closed();
    assert.doesNotMatch(server.transcript, /killed|failed/);
  });
});

test("TLS with no domain is refused with both remedies", () => {
  assertErrors([
    [
      "server main {\nbind 127.0.0.1 0 play\n}",
      1,
      /no certificate; add "tls no", or a domain block with "attach main"/,
    ],
  ]);
});

test("a missing export or worker stops the start, with its line", async (t) => {
  const cases = [
    ["bind 127.0.0.1 0 plya", /redoubt.conf:5: no loaded module exports "plya"/],
    ["bind 127.0.0.1 0 play\nworker 2", /redoubt.conf:6: there is no worker 2; add "workers 2"/],
  ];
  for (const [lines, pattern] of cases) {
    const server = launchServer(t, { app, config: `workers 1\nload app.ts\nserver main {\ntls no\n${lines}\n}` });
    assert.equal((await server.exited()).status, 1);
    assert.match(server.stderr, pattern);
  }
});

test("the example keeps notes, in the clear and over TLS", async (t) => {
  const server = await startExample(t, "raw-protocol");
  const writer = new RawClient(dial(server.port("plain"))).send("set tide high at noon\r\nnonsense\nquit\n");
  assert.match(await writer.closed(), /^hello 127.0.0.1\nok\nerror .*\nbye\n$/);
  const reader = new RawClient(await connectTls(server.port("secure"))).send("get tide\n");
  await reader.waitFor(/value high at noon\n/);
  await server.stop();
  assert.match(await reader.closed(), /bye for now\n$/);
  assert.doesNotMatch(server.transcript, /failed/);
});
