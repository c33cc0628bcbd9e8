import assert from "node:assert/strict";
import { once } from "node:events";
import { before, describe, test } from "node:test";
import { WebSocket } from "ws";
import { needsChromium, openPage } from "../support/browser.ts";
import { makeCertificate } from "../support/certificates.ts";
import { RawClient } from "../support/client.ts";
import { assertUnharmed } from "../support/harm.ts";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { plateau } from "../support/plateau.ts";
import { isAlive } from "../support/processes.ts";
import { site, startExample, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const MEBIBYTE = 1024 * 1024;

const app = `
import { setTimeout as sleep } from "node:timers/promises";
import { broadcast, reply, websocket, worker } from "redoubt";

const gate = Promise.withResolvers();
let produced = 0;

const closing = (req) => async (_socket, code, reason) => {
  await sleep(20);
  console.log(["closed", req.query, code, reason].join(" ").trim());
};
const echoing = (req) => ({
  message: (socket, message) => socket.send(message),
  close: closing(req),
});

export const hello = () => "hello";
export const echo = (req) => websocket(echoing(req));
export const guarded = (req) =>
  req.header("authorization") ? reply(200, echo(req), { "set-cookie": "seen=caf\\xe9" }) : reply(401);
export const picky = (req) => websocket({ protocols: ["v2", "v1"], open: (socket) => socket.send(String(socket.protocol)) });
export const shared = (req) => websocket({ origins: [decodeURIComponent(req.query)] });

/** Evaluates each message, and answers with the result if there is one. */
export const run = (req) =>
  websocket({
    async message(socket, code) {
      const result = await eval(code);
      if (typeof result === "string") socket.send(result);
    },
    close: closing(req),
  });
export const fragile = (req) =>
  websocket({
    [req.query]() {
      throw new Error("thrown in " + req.query);
    },
  });
export function gated(req) {
  let count = 0;
  return websocket({
    open: () => gate.promise,
    message: (socket, message) => (message === "count" ? socket.send(String(count)) : count++),
  });
}
`;
const handlers = ["hello", "echo", "guarded", "picky", "shared", "run", "fragile", "gated"];
const configure = (global = "", workers = 1) => ({
  app,
  config: site({ handlers, routes: "accesslog access.log", global }).replace("workers 1", `workers ${workers}`),
});

/** What arrives gathers in `messages`, and the close code and reason in `ending`. */
async function connect(t, server, path, { protocols, ...options } = {}) {
  const client = new WebSocket(server.url(path), protocols, { rejectUnauthorized: false, ...options });
  t.after(() => client.terminate());
  client.messages = [];
  client.on("message", (data, isBinary) => client.messages.push(isBinary ? data : String(data)));
  client.on("close", (code, reason) => {
    client.ending = `${code} ${reason}`.trim();
  });
  client.next = async () => (await until(() => client.messages.length > 0, "a message")) && client.messages.shift();
  client.ended = () => until(() => client.ending, "the socket to close");
  client.ask = (message) => {
    client.send(message);
    return client.next();
  };
  await once(client, "open");
  return client;
}

const HANDSHAKE = {
  connection: "upgrade",
  upgrade: "websocket",
  "sec-websocket-key": Buffer.alloc(16).toString("base64"),
  "sec-websocket-version": "13",
};

/** Resolves once the response's head is in. An undefined header is left out. */
async function shakeHands(t, server, path, headers = {}, after = "") {
  const client = await RawClient.connect(server.port());
  t.after(() => client.socket.destroy());
  const lines = Object.entries({ host: "localhost:8080", ...HANDSHAKE, ...headers })
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}: ${value}\r\n`);
  client.send(`GET ${path} HTTP/1.1\r\n${lines.join("")}\r\n${after}`);
  client.status = Number((await client.waitFor(/^HTTP\/1.1 (\d+)[\s\S]*?\r\n\r\n/))[1]);
  return client;
}

// The groups have a server each, and wait out their time-outs side by side.
const IN_TURN = { concurrency: 1 };

describe("WebSockets", { concurrency: true }, () => {
  describe("one socket", IN_TURN, () => {
    const scope = suiteScope();
    let server;
    before(async () => {
      server = await startServer(scope, configure("log_level debug"));
    });

    test("the first one is accepted without a line in the server's log, and with its 101 in the access log", async (t) => {
      const since = server.logs.length;
      assert.equal(await (await connect(t, server, "/echo")).ask("hello"), "hello");
      await until(
        () => server.linesOf("access.log").some((line) => line.includes('"GET /echo HTTP/1.1" 101 0')),
        "the 101",
      );
      assert.deepEqual(server.logs.slice(since), []);
    });

    test("text arrives as a string and binary as bytes, whole however it was fragmented", async (t) => {
      const client = await connect(t, server, "/echo");
      assert.equal(await client.ask("żółw 🐢"), "żółw 🐢");
      assert.equal(await client.ask(""), "");
      assert.deepEqual(await client.ask(Buffer.from([0, 255, 128])), Buffer.from([0, 255, 128]));
      const turtle = Buffer.from("🐢");
      client.send(turtle.subarray(0, 2), { binary: false, fin: false });
      client.ping("between");
      assert.equal(String((await once(client, "pong"))[0]), "between");
      assert.equal(await client.ask(turtle.subarray(2)), "🐢");
    });

    test("a frame that comes with the handshake is not lost", async (t) => {
      const client = await shakeHands(t, server, "/echo", {}, "\x81\x85\0\0\0\0early");
      await client.waitFor(/\r\n\r\n..early$/);
    });

    test("the handler decides first, and its reply's headers go with the 101", async (t) => {
      assert.equal((await shakeHands(t, server, "/guarded")).status, 401);
      const { received } = await shakeHands(t, server, "/guarded", { authorization: "yes" });
      assert.match(received, /^HTTP\/1.1 101 [\s\S]*\r\nserver: redoubt\r\n[\s\S]*set-cookie: seen=café\r\n/);
    });

    test("a request that is no handshake gets 400, and another version is told of 13", async (t) => {
      const key = "sec-websocket-key";
      const faults = [
        { [key]: undefined },
        { [key]: "short" },
        { upgrade: "h2c" },
        { "sec-websocket-protocol": "a b" },
      ];
      for (const fault of faults) assert.equal((await shakeHands(t, server, "/echo", fault)).status, 400);
      assert.equal((await server.request("/echo")).status, 400);
      const { received } = await shakeHands(t, server, "/echo", { "sec-websocket-version": "8" });
      assert.match(received, /^HTTP\/1.1 400 [\s\S]*sec-websocket-version: 13\r\n/);
    });

    test("a page of another origin gets 403, unless the handler names that origin", async (t) => {
      const statusOf = async (path, origin) => (await shakeHands(t, server, path, { origin })).status;
      const strangers = ["http://other.test", "http://localhost:8081", "http://localhost", "null", ""];
      for (const origin of strangers) assert.equal(await statusOf("/echo", origin), 403, origin);
      assert.equal(await statusOf("/echo", "http://localhost:8080"), 101);
      assert.equal(await statusOf("/shared?https://app.test", "https://app.test"), 101);
      assert.equal(await statusOf("/shared?https://app.test", "http://app.test"), 403);
      assert.equal(await statusOf("/shared?*", "https://other.test"), 101);
      assert.equal(await statusOf("/shared?app.test", "https://app.test"), 500);
      await server.waitForLog(/"app.test" is not an origin/);
    });

    test("the application's favourite among the offered subprotocols is chosen", async (t) => {
      const client = await connect(t, server, "/picky", { protocols: ["v0", "v1", "v2"] });
      assert.deepEqual([client.protocol, await client.next()], ["v2", "v2"]);
      const { received } = await shakeHands(t, server, "/picky", { "sec-websocket-protocol": "v0" });
      assert.doesNotMatch(received, /sec-websocket-protocol/i);
    });

    test("a message over websocket_maxframe closes with 1009, in one frame or in several", async (t) => {
      const [whole, split] = [await connect(t, server, "/echo?whole"), await connect(t, server, "/echo")];
      assert.equal((await whole.ask("x".repeat(16_384))).length, 16_384);
      whole.send("x".repeat(16_385));
      for (const fin of [false, true]) split.send("x".repeat(9000), { fin });
      assert.deepEqual([await whole.ended(), await split.ended()], ["1009", "1009"]);
      await server.waitForLog(/^closed whole 1009$/);
    });

    test("malformed frames close with 1002, and malformed text with 1007", async (t) => {
      const cases = {
        unmasked: ["\x81\x01x", 1002],
        reserved: ["\xc1\x80\0\0\0\0", 1002],
        text: ["\x81\x81\0\0\0\0\xff", 1007],
      };
      for (const [name, [bytes, code]] of Object.entries(cases)) {
        const received = await (await shakeHands(t, server, `/echo?${name}`, {}, bytes)).closed();
        assert.equal(Buffer.from(received.slice(-2), "latin1").readUInt16BE(), code);
        await server.waitForLog(new RegExp(`^closed ${name} ${code}$`));
      }
    });

    test("close gets the code and the reason, whichever side closed, and 1006 if neither did", async (t) => {
      (await connect(t, server, "/run?client")).close(4000, "bye");
      (await connect(t, server, "/run?vanished")).terminate();
      const client = await connect(t, server, "/run?server");
      client.send('socket.send("last"); socket.close(4001, "enough")');
      assert.deepEqual([await client.ended(), client.messages], ["4001 enough", ["last"]]);
      for (const line of [/client 4000 bye$/, /vanished 1006$/, /server 4001 enough$/]) await server.waitForLog(line);
    });

    test("a callback that throws or rejects is logged, and its socket closed with 1011", async (t) => {
      for (const name of ["open", "message", "close"]) {
        const client = await connect(t, server, `/fragile?${name}`);
        if (name === "close") client.close(1000);
        else client.send("anything");
        assert.equal(await client.ended(), name === "close" ? "1000" : "1011");
        const entry = await server.waitForLog(new RegExp(`${name} callback failed: thrown in ${name}`));
        assert.match(entry.stack, /app\.ts/);
      }
      const client = await connect(t, server, "/run");
      client.send("socket.send({})");
      assert.equal(await client.ended(), "1011");
      await server.waitForLog(/must be a string or a Uint8Array, not object/);
    });

    test("callbacks take turns, and close comes after the last message", async (t) => {
      const client = await connect(t, server, "/run?turns");
      for (const delay of [60, 30, 0]) client.send(`sleep(${delay}).then(() => console.log("turn ${delay}"))`);
      client.close(1000);
      await server.waitForLog(/^closed turns/);
      const lines = server.logs.map(({ msg }) => msg).filter((msg) => /^turn |^closed turns/.test(msg));
      assert.deepEqual(lines, ["turn 60", "turn 30", "turn 0", "closed turns 1000"]);
    });

    test("a client is held back while a callback is busy, and loses nothing", async (t) => {
      const client = await connect(t, server, "/gated");
      const message = Buffer.alloc(16_000);
      for (let count = 0; count < 3000; count++) client.send(message);
      assert.ok((await plateau(() => client.bufferedAmount)) > 24 * MEBIBYTE);
      (await connect(t, server, "/run")).send("gate.resolve()");
      assert.equal(await client.ask("count"), "3000");
    });

    test("a sender that waits for drained keeps to its reader's pace", async (t) => {
      const [client, observer] = [await connect(t, server, "/run"), await connect(t, server, "/run")];
      client.send(`(async () => {
      for (; produced < 700; produced++) if (!socket.send(Buffer.alloc(65536))) await socket.drained();
      socket.close();
    })()`);
      client.pause();
      assert.ok((await plateau(async () => Number(await observer.ask("String(produced)")))) < 350);
      client.resume();
      assert.deepEqual([await client.ended(), client.messages.length], ["1000", 700]);
    });

    test("a reader that falls too far behind is cut off", async (t) => {
      const client = await connect(t, server, "/run?behind");
      client.send("(async () => { while (socket.isOpen) await sleep(1, socket.send(Buffer.alloc(500_000))); })()");
      client.pause();
      await server.waitForLog(/^cut off a WebSocket client of \/run/);
      await server.waitForLog(/^closed behind 1006$/);
    });

    test("none of this has harmed the worker", () => assertUnharmed(server));
  });

  describe("broadcasts among four workers", IN_TURN, () => {
    const scope = suiteScope();
    const clients = [];
    let server;
    before(async () => {
      server = await startServer(scope, configure("", 4));
      await until(async () => {
        const client = await connect(scope, server, "/run");
        client.worker = await client.ask("String(worker.id)");
        if (clients.filter(({ worker }) => worker === client.worker).length < 2) clients.push(client);
        return clients.length === 8;
      }, "two clients on each worker");
    });

    /** What each client gets from `code`. A broadcast that follows marks the end, as they keep their order. */
    async function outcomeOf(code) {
      clients[0].send(`${code}; broadcast("end")`);
      await until(
        () => clients.every(({ messages }) => messages.at(-1) === "end"),
        "every client to get the broadcast",
      );
      return clients.map(({ messages }) => messages.splice(0).slice(0, -1));
    }
    const expected = (isRecipient, message) =>
      clients.map((client, index) => (isRecipient(client, index) ? [message] : []));

    test("every idle client gets exactly one copy, as text or as bytes", async () => {
      assert.deepEqual(
        await outcomeOf('broadcast("żółw")'),
        expected(() => true, "żółw"),
      );
      assert.deepEqual(
        await outcomeOf("broadcast(Uint8Array.of(0, 255))"),
        expected(() => true, Buffer.from([0, 255])),
      );
    });

    test("except leaves a socket out, and local the other workers", async () => {
      assert.deepEqual(
        await outcomeOf('broadcast("x", { except: socket })'),
        expected((_, index) => index > 0, "x"),
      );
      const neighbours = expected(({ worker }) => worker === clients[0].worker, "x");
      assert.deepEqual(await outcomeOf('broadcast("x", { local: true })'), neighbours);
    });

    test("a topic reaches those who subscribe to it, until they unsubscribe", async () => {
      for (const index of [1, 2, 5, 5, 7]) await clients[index].ask('socket.subscribe("news"); "done"');
      await clients[3].ask('socket.subscribe("other"); "done"');
      await clients[2].ask('socket.unsubscribe("news"); "done"');
      const subscribers = expected((_, index) => [1, 5, 7].includes(index), "x");
      assert.deepEqual(await outcomeOf('broadcast("x", { topic: "news" })'), subscribers);
    });

    test("2 MiB is passed on, and more is an error that sends nothing", async () => {
      const largest = await outcomeOf(`broadcast("\\0".repeat(${2 * MEBIBYTE}), { topic: "other" })`);
      assert.equal(largest[3][0].length, 2 * MEBIBYTE);
      const [[error], ...others] = await outcomeOf(
        `try { broadcast(Buffer.alloc(${2 * MEBIBYTE + 1})); } catch (error) { socket.send(error.message); }`,
      );
      assert.match(error, /^a broadcast of 2097153 bytes; the limit between workers is 2097152$/);
      assert.deepEqual(others.flat(), []);
    });

    test("a flood is an error for its sender, and ends no worker", async () => {
      const flood = 'for (let count = 0; count < 200; count++) broadcast(Buffer.alloc(1e6), { topic: "nobody" })';
      assert.match(await clients[0].ask(`try { ${flood}; "passed" } catch (error) { error.message }`), /faster than/);
      const retry = 'try { broadcast("", { topic: "nobody" }); "passed" } catch { "refused" }';
      await until(async () => (await clients[0].ask(retry)) === "passed", "the backlog to clear");
      assert.deepEqual(
        await outcomeOf('broadcast("x")'),
        expected(() => true, "x"),
      );
      assertUnharmed(server);
    });
  });

  describe("the life of a WebSocket", IN_TURN, () => {
    const scope = suiteScope();
    let server;
    before(async () => {
      server = await startServer(scope, configure("websocket_timeout 4"));
    });
    const reloadWith = (global, workers) => {
      server.write({ "redoubt.conf": configure(global, workers).config });
      return server.reload();
    };

    test("a quiet client stays for as long as it answers pings", async (t) => {
      const live = await connect(t, server, "/echo");
      const dead = await connect(t, server, "/echo?dead", { autoPong: false });
      let pings = 0;
      live.on("ping", () => pings++);
      assert.equal(await dead.ended(), "1001 timed out");
      await until(() => pings >= 3, "three pings");
      assert.equal(await live.ask("still here"), "still here");
      await server.waitForLog(/^closed dead 1001 timed out$/);
    });

    test("it survives a reload, shares broadcasts with the new workers, and closes with 1001 at the deadline", async (t) => {
      await reloadWith("");
      const old = await connect(t, server, "/run?old");
      const pid = Number(await old.ask("String(process.pid)"));
      await reloadWith("worker_drain_timeout 4");
      const fresh = await connect(t, server, "/run");
      assert.notEqual(Number(await fresh.ask("String(process.pid)")), pid);
      for (const [sender, receiver] of [
        [old, fresh],
        [fresh, old],
      ]) {
        assert.equal(await sender.ask('broadcast("across")'), "across");
        assert.equal(await receiver.next(), "across");
      }
      assert.equal(await old.ended(), "1001");
      await server.waitForLog(/^closed old 1001$/);
      await until(() => !isAlive(pid), "the old worker to exit");
      assert.equal(await fresh.ask('"open"'), "open");
    });

    test("a worker that is too far behind misses broadcasts, with a warning, and lives", async (t) => {
      const stuck = await connect(t, server, "/run");
      const pid = Number(await stuck.ask("String(process.pid)"));
      await reloadWith("worker_drain_timeout 300\nworker_stop_timeout 300");
      const sender = await connect(t, server, "/run");
      process.kill(pid, "SIGSTOP");
      try {
        const code =
          'try { for (let count = 0; count < 4; count++) broadcast(Buffer.alloc(2e6), { topic: "nobody" }); } catch {} ""';
        const isWarned = () => server.logs.some(({ msg }) => /^dropped a broadcast/.test(msg));
        await until(() => sender.ask(code).then(isWarned), "the warning");
      } finally {
        process.kill(pid, "SIGCONT");
      }
      assert.equal(await stuck.ask('"alive"'), "alive");
    });

    test("SIGTERM closes it with 1001 at once, after the callback in hand and before the worker exits", async (t) => {
      const [idle, busy] = [await connect(t, server, "/echo?idle"), await connect(t, server, "/run")];
      await shakeHands(t, server, "/echo?mute");
      await busy.ask('socket.send("begun"); sleep(500, "finished")');
      assert.deepEqual(await server.stop(), { status: 0, signal: null });
      assert.deepEqual([await idle.ended(), await busy.ended(), busy.messages], ["1001", "1001", ["finished"]]);
      for (const line of [/^closed idle 1001$/, /^closed mute 1001$/]) await server.waitForLog(line);
      assertUnharmed(server);
    });
  });

  test("a change of client CA closes the sockets that it vouched for, at the drain deadline", async (t) => {
    const [issuer, successor] = [await makeCertificate({ ca: true }), await makeCertificate({ ca: true })];
    const { cert, key } = await makeCertificate({ name: "client", issuer });
    const config = site({ tls: true, handlers, routes: "client_verify ca.pem", global: "worker_drain_timeout 200ms" });
    const server = await startServer(t, { app, config, files: { "ca.pem": issuer.cert } });
    const client = await connect(t, server, "/echo", { cert, key });
    server.write({ "ca.pem": successor.cert });
    await server.reloadCertificates();
    assert.equal(await client.ended(), "1001");
  });

  describe("the chat example", IN_TURN, () => {
    const scope = suiteScope();
    let server;
    before(async () => {
      server = await startExample(scope, "chat");
    });

    test("keeps its rooms apart, and refuses a page without TLS and a request over HTTP/2", async (t) => {
      const [cook, porter] = [await connect(t, server, "/rooms/kitchen"), await connect(t, server, "/rooms/hall")];
      await Promise.all([cook.next(), porter.next()]);
      assert.match(await cook.ask("soup"), /^guest-\w+: soup$/);
      assert.match(await porter.ask("coats"), /^guest-\w+: coats$/);
      await assert.rejects(connect(t, server, "/rooms/hall", { origin: server.url().replace("https", "http") }), /403/);
      assert.equal((await requestHttp2(await connectHttp2(t, server.url()), "/rooms/hall")).status, 400);
    });

    test("works in Chromium, with the page over HTTP/2", needsChromium, async (t) => {
      const other = await connect(t, server, "/rooms/lobby");
      const page = await openPage(t);
      await page.goto(server.url("/"));
      assert.equal(await page.evaluate(() => performance.getEntriesByType("navigation")[0].nextHopProtocol), "h2");
      await page.getByLabel("Message").fill("from the page");
      await page.keyboard.press("Enter");
      await until(() => other.messages.some((message) => message.endsWith(": from the page")), "the page's message");
      other.send("<b>to the page</b>");
      await page.getByText(": <b>to the page</b>").waitFor();
    });
  });
});
