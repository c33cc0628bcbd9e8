// Requests, logs and messages through one front and two minions.
import assert from "node:assert/strict";
import { hash, randomBytes } from "node:crypto";
import { on, once } from "node:events";
import { chmodSync, globSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { createServer } from "node:http";
import { connect as connectHttp2 } from "node:http2";
import https from "node:https";
import { buffer } from "node:stream/consumers";
import { before, describe, test } from "node:test";
import { WebSocket } from "ws";
import { makeCertificate } from "../support/certificates.ts";
import { connectTls, keepAliveAgent, RawClient } from "../support/client.ts";
import { minionsOf, startFront, startMinion, tokenOf } from "../support/cluster.ts";
import { isRoot, needsRoot } from "../support/prerequisites.ts";
import { memoryHolds, threadsOf } from "../support/processes.ts";
import { makeDirectory, repository, runCommand, site, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const APP = `
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { broadcast, eventStream, log, mailbox, on, reply, websocket, worker } from "redoubt";
import greeting from "greeting";

console.log("loading in " + process.env.LABEL);
const letters = [];
const box = mailbox("letters");
(async () => { for await (const mail of box) letters.push(mail); })();
on("signal", (signal) => log.info("heard " + signal));

export const hello = () => greeting;
export const id = () => String(worker.id);
export const who = (req) => ({
  address: req.address, secure: req.secure, version: req.httpVersion, host: req.host, query: req.query,
  subject: req.clientCertificate?.subject, headers: req.headers, args: worker.args,
});
export const digest = async (req) => reply(201, await req.sha256(), { "set-cookie": ["a=1", "b=2"] });
export const mirror = (req) => req.stream();
export const broken = async function* () { yield "half"; await new Promise((go) => setTimeout(go, 50)); throw new Error("on purpose"); };
export const hang = (req) => new Promise(() => {
  log.info("hanging");
  req.signal.addEventListener("abort", () => log.info("the client left"));
});
export const events = () => eventStream((async function* () { yield "first"; await new Promise(() => {}); })());
export const talk = (req) => {
  req.setHeader("x-worker", worker.id);
  return websocket({
    protocols: ["chat"],
    message: (socket, message) => (message === "shout" ? broadcast("heard") : socket.send(message)),
    close: (_socket, code) => log.info("closed with " + code),
  });
};
export const note = () => { log.warn({ order: 7, node: "forged" }, "a note"); return "noted"; };
export const post = async (req) => {
  const { value, to } = await req.json();
  return mailbox(req.header("x-box") ?? "letters").send(value, { to }).then(() => "sent", (error) => error.message);
};
export const held = async () => { log.info("holding"); for await (const _ of mailbox("gate")) return "let go"; };
export const inbox = () => ({ id: worker.id, letters });
export const pry = async (req) => ({
  token: process.env.REDOUBT_TOKEN ?? null,
  file: await Promise.try(() => readFileSync(req.header("x-file"))).then(() => "read", (error) => error.code),
  socket: await new Promise((done) => connect(Number(req.header("x-port")), "127.0.0.1").on("connect", () => done("connected")).on("error", (error) => done(error.code))),
});
export const isMember = (value, req) => { req.setHeader("x-member", value); return value === "ann"; };
export const isSigned = async (req) => (await req.sha256()) === req.header("x-signature");
export const legacy = (req, res) => res.end(req.url + " for " + req.socket.remoteAddress);
`;

const HANDLERS = [
  "hello",
  "id",
  "who",
  "digest",
  "broken",
  "hang",
  "held",
  "events",
  "talk",
  "note",
  "post",
  "inbox",
  "pry",
];

describe("a front with minions", () => {
  const scope = suiteScope();
  let front;
  let minions;
  let client;
  let statusAlone;

  before(async () => {
    const upstream = createServer(async (request, response) =>
      response.end(`upstream got ${(await buffer(request)).length}`),
    );
    await once(upstream.listen(0, "127.0.0.1"), "listening");
    scope.after(() => upstream.close().closeAllConnections());
    const ca = await makeCertificate({ name: "clients", ca: true });
    const own = await makeCertificate();
    client = await makeCertificate({ name: "ann", issuer: ca });
    const directory = makeDirectory({
      "app.ts": APP,
      "packages/greeting/index.js": `module.exports = "Hello from a package";`,
      "node_modules/.keep": "",
      "public/open.txt": "open",
      "members/secret.txt": "secret",
      "clients.pem": ca.cert,
      "tls/cert.pem": own.cert,
      "tls/key.pem": own.key,
      "access.log.1": "rotated\n",
      "private.env": "for root alone",
    });
    symlinkSync("../packages/greeting", `${directory}/node_modules/greeting`);
    symlinkSync("tls/key.pem", `${directory}/shortcut`);
    chmodSync(`${directory}/private.env`, 0o600);
    const config = `${site({
      tls: true,
      domain: "localhost",
      handlers: HANDLERS,
      global: `
        http_header_max 65536
        http_body_max 33554432
        http_body_disk_offload 65536
        validator v_member function isMember
        validator v_signed function isSigned
        authentication member {
          authentication_type header
          authentication_value x-name
          authentication_validator v_member
        }
        authentication signed {
          authentication_type request
          authentication_validator v_signed
        }`,
      routes: `
        certfile tls/cert.pem
        certkey tls/key.pem
        accesslog access.log
        redirect ^/old$ 301 /hello
        readiness /ready
        route /mirror {
          handler mirror
          stream_body yes
        }
        route /limited {
          handler hello
          rate_limit 2 1h
        }
        mount /legacy/ legacy
        filemap /public/ public
        filemap /members/ members member
        proxy /signed/ http://127.0.0.1:${upstream.address().port} signed`,
    })}
      domain staff.test {
        attach main
        client_verify clients.pem
        route /who {
          handler who
        }
      }`;
    front = await startFront(scope, { directory, config, args: ["--", "one", "two"] });
    statusAlone = await Promise.all(
      ["/hello", "/members/secret.txt", "/public/open.txt", "/old", "/ready"].map(statusOf),
    );
    minions = [
      await startMinion(scope, front, { label: "a", workers: 2 }),
      await startMinion(scope, front, { label: "b" }),
    ];
    const seen = new Set();
    await until(async () => seen.add((await get("/id")).text).size === 3, "all three workers to answer");
  });

  const get = (path, { headers, ...options } = {}) =>
    front.request(path, { headers: { host: "localhost", ...headers }, ...options });
  const statusOf = async (path) => (await get(path, { headers: { "x-name": "ann" } })).status;

  /** A kept-alive connection to each worker, by its id. */
  async function agentsById(t) {
    const agents = {};
    await until(async () => {
      const agent = keepAliveAgent(t, front.url());
      agents[(await get("/id", { agent })).text] = agent;
      return Object.keys(agents).length === 3;
    }, "a connection to each worker");
    return agents;
  }

  async function openSocket(t) {
    const socket = new WebSocket(`wss://127.0.0.1:${front.port()}/talk`, ["chat"], {
      rejectUnauthorized: false,
      headers: { host: "localhost" },
    });
    t.after(() => socket.terminate());
    const messages = on(socket, "message");
    const [[response]] = await Promise.all([once(socket, "upgrade"), once(socket, "open")]);
    return Object.assign(socket, {
      worker: response.headers["x-worker"],
      next: async () => (await messages.next()).value[0],
    });
  }

  test("with no minion, what takes application code answers 503 and the rest is served", async () => {
    assert.deepEqual(statusAlone, [503, 503, 200, 301, 503]);
    assert.equal(await statusOf("/ready"), 200);
  });

  test("the front makes a token that only its owner can read", () => {
    assert.match(tokenOf(front), /^[\w-]{43}$/);
    assert.equal(statSync(front.path("token")).mode & 0o777, 0o600);
  });

  test("minions run the application with its packages, and the front does not load it", async () => {
    const response = await get("/hello");
    assert.equal(response.text, "Hello from a package");
    assert.equal(response.headers.server, "redoubt");
    assert.match(response.headers["strict-transport-security"], /^max-age/);
    const head = await get("/hello", { method: "HEAD" });
    assert.deepEqual([head.status, head.headers["content-length"], head.text], [200, "20", ""]);
    assert.deepEqual(
      front.logs.filter(({ msg }) => msg.startsWith("loading in")).map(({ msg }) => msg.at(-1)),
      ["a", "a", "b"],
    );
    assert.equal((await get("/legacy/page?x=1", { localAddress: "127.0.0.7" })).text, "/page?x=1 for 127.0.0.7");
  });

  test("a bundle has no key, token or log, and a minion has no keymgr", () => {
    const names = globSync(`.minion/*${front.directory}/**`, { cwd: minions[0].directory }).map(
      (path) => path.split(front.directory)[1],
    );
    assert.ok(names.includes("/packages/greeting/index.js"));
    assert.deepEqual(
      names.filter((name) => /token|tls|access|shortcut|keymgr/.test(name)),
      [],
    );
    if (isRoot) assert.ok(!names.includes("/private.env"));
    for (const file of globSync(minions[0].path(".minion/files/*")))
      assert.doesNotMatch(readFileSync(file, "latin1"), /PRIVATE KEY/);
    assert.deepEqual(minions[0].children("keymgr"), []);
  });

  test("handlers see the client's own address, headers and certificate, which it cannot forge", async () => {
    const forged = JSON.stringify({
      remote: { address: "203.0.113.9", port: 1 },
      certificate: client.cert.replace(/-.*-|\n/g, ""),
    });
    const headers = { "redoubt-client": forged, "x-forwarded-for": "203.0.113.9", "x-odd": 'caf\xe9 "\\' };
    const seen = (await get("/who?a=%20b", { localAddress: "127.0.0.9", headers })).json();
    assert.deepEqual(seen, {
      ...{
        address: "127.0.0.9",
        secure: true,
        version: "1.1",
        host: "localhost",
        query: "a=%20b",
        args: ["one", "two"],
      },
      headers: { host: "localhost", connection: "close", ...headers },
    });
    const verified = await get("/who", { headers: { host: "staff.test" }, cert: client.cert, key: client.key });
    assert.equal(verified.json().subject, "CN=ann");
  });

  test("an HTTP/2 client's streams are forwarded", async (t) => {
    const session = connectHttp2(front.url(), { rejectUnauthorized: false, servername: "localhost" });
    t.after(() => session.destroy());
    const ask = async (query) =>
      JSON.parse(await buffer(session.request({ ":authority": "localhost", ":path": `/who?${query}` })));
    const answers = await Promise.all(Array.from({ length: 50 }, (_, index) => ask(index)));
    assert.deepEqual(
      answers.map(({ version, query }) => `${version} ${query}`),
      answers.map((_, index) => `2.0 ${index}`),
    );
  });

  test("a connection stays with one worker, and the next goes to the least loaded", async (t) => {
    const agents = await agentsById(t);
    for (const [id, agent] of Object.entries(agents))
      for (let n = 0; n < 5; n++) assert.equal((await get("/id", { agent })).text, id);
    agents[2].destroy();
    const nextThree = async () => [(await get("/id")).text, (await get("/id")).text, (await get("/id")).text].join();
    await until(async () => (await nextThree()) === "2,2,2", "new connections to go to the worker that has none");
  });

  test("large bodies stream both ways at once", async () => {
    const body = randomBytes(12 * 1024 * 1024);
    const [stored, ...mirrored] = await Promise.all(
      ["/digest", "/mirror", "/mirror"].map((path) => get(path, { method: "POST", body })),
    );
    assert.deepEqual(
      [stored.status, stored.text, stored.headers["set-cookie"]],
      [201, hash("sha256", body), ["a=1", "b=2"]],
    );
    for (const { bytes } of mirrored) assert.ok(bytes.equals(body));
  });

  test("a client that expects 100 gets it, and the answer's start comes before the request's end", async (t) => {
    const raw = new RawClient(await connectTls(front.port()));
    t.after(() => raw.socket.destroy());
    raw.send("POST /mirror HTTP/1.1\r\nhost: localhost\r\nexpect: 100-continue\r\ntransfer-encoding: chunked\r\n\r\n");
    await raw.waitFor(/^HTTP\/1.1 100/);
    await raw.send("4\r\nping\r\n").waitFor(/200 OK.*ping/s);
    await raw.send("0\r\n\r\n").waitFor(/\r\n0\r\n\r\n$/);
  });

  test("an answer that the handler breaks off does not look whole", async () => {
    await assert.rejects(get("/broken"), { code: "ECONNRESET" });
  });

  test("a handler hears that its client has left", async () => {
    const raw = new RawClient(await connectTls(front.port()));
    raw.send("GET /hang HTTP/1.1\r\nhost: localhost\r\n\r\n");
    await front.waitForLog(/^hanging$/);
    raw.socket.destroy();
    await front.waitForLog(/^the client left$/);
  });

  test("no client can end a link, with a huge head or by giving up thousands of requests", async (t) => {
    const since = front.logs.length;
    const agents = Object.values(await agentsById(t));
    const bystanders = agents.map((agent) => get("/held", { agent, method: "POST" }));
    await until(() => front.logs.slice(since).filter(({ msg }) => msg === "holding").length === 3, "the bystanders");
    const wide = "\xff".repeat(50_000);
    assert.equal((await get("/who", { headers: { wide } })).json().headers.wide, wide);
    assert.equal((await get("/who", { headers: { wide: '"'.repeat(50_000) } })).status, 431);

    for (let round = 0; round < 40; round++) {
      const session = connectHttp2(front.url(), { rejectUnauthorized: false, servername: "localhost" });
      const fields = { ":method": "POST", ":authority": "localhost", ":path": "/digest" };
      for (let n = 0; n < 90; n++)
        session
          .request(fields)
          .on("error", () => {})
          .write("part");
      await buffer(session.request({ ":authority": "localhost", ":path": "/hello" }));
      session.destroy();
    }
    await get("/post", { method: "POST", body: `{"value":"go"}`, headers: { "x-box": "gate" } });
    assert.deepEqual(
      (await Promise.all(bystanders)).map(({ text }) => text),
      ["let go", "let go", "let go"],
    );
  });

  test("the front counts a rate limit once for all minions", async () => {
    assert.deepEqual(
      [await statusOf("/limited"), await statusOf("/limited"), await statusOf("/limited")],
      [200, 200, 429],
    );
  });

  test("the application's guards protect the front's files and proxies", async () => {
    assert.equal((await get("/members/secret.txt")).status, 403);
    assert.equal((await get("/members/secret.txt", { headers: { "x-name": "bob" } })).status, 403);
    const allowed = await get("/members/secret.txt", { headers: { "x-name": "ann" } });
    assert.deepEqual([allowed.text, allowed.headers["x-member"]], ["secret", "ann"]);

    const body = randomBytes(300_000);
    const signed = (signature) => get("/signed/", { method: "POST", body, headers: { "x-signature": signature } });
    assert.equal((await signed(hash("sha256", body))).text, "upstream got 300000");
    assert.equal((await signed(hash("sha256", ""))).status, 403);
  });

  test("WebSockets carry messages and close codes, and a broadcast reaches each socket once", async (t) => {
    const sockets = [];
    await until(
      async () => sockets.push(await openSocket(t)) && new Set(sockets.map(({ worker }) => worker)).size === 3,
      "a socket on each worker",
    );
    const [first] = sockets;
    assert.equal(first.protocol, "chat");
    const bytes = randomBytes(16_000);
    first.send(bytes);
    assert.deepEqual(await first.next(), bytes);

    first.send("shout");
    for (const socket of sockets) assert.equal(`${await socket.next()}`, "heard");
    for (const socket of sockets) {
      socket.send("nothing else");
      assert.equal(`${await socket.next()}`, "nothing else");
    }
    first.close(4001);
    assert.equal((await once(first, "close"))[0], 4001);
    await front.waitForLog(/^closed with 4001$/);
    assert.equal((await get("/talk")).status, 400);
  });

  test("workers have ids of their own across the cluster, and mail reaches each once", async (t) => {
    const agents = await agentsById(t);
    const send = async (from, mail) =>
      (await get("/post", { agent: agents[from], method: "POST", body: JSON.stringify(mail) })).text;
    assert.equal(await send(3, { value: "all" }), "sent");
    assert.equal(await send(1, { value: "far", to: 3 }), "sent");
    assert.equal(await send(1, { value: "near", to: 2 }), "sent");
    assert.equal(await send(1, { value: "lost", to: 9 }), "worker 9 is not running");
    const inbox = async (id) =>
      (await get("/inbox", { agent: agents[id] })).json().letters.map(({ from, value }) => `${value} from ${from}`);
    assert.deepEqual(
      [await inbox(1), await inbox(2), await inbox(3)],
      [["all from 3"], ["all from 3", "near from 1"], ["all from 3", "far from 1"]],
    );
  });

  test("minions' log lines and one access line for each request are in the front's logs, by node", async (t) => {
    await get("/note", { agent: (await agentsById(t))[3] });
    const { node, process, order, level } = await front.waitForLog(/^a note$/);
    assert.deepEqual(
      { node, process, order, level },
      { node: minions[1].name, process: "worker 3", order: 7, level: 40 },
    );
    await get("/public/last");
    await until(() => front.linesOf("access.log").at(-1)?.includes("/public/last"), "the access log");
    const lines = front.linesOf("access.log").filter((line) => /\/note|\/public\/last/.test(line));
    assert.deepEqual(
      lines.map((line) => line.split(" ")[1]),
      [minions[1].name, "-"],
    );
  });

  test("a signal to the front reaches the application's hooks", async () => {
    front.process.kill("SIGUSR2");
    await until(() => front.logs.filter(({ msg }) => msg === "heard SIGUSR2").length === 3, "three workers to hear it");
  });

  test("status lists the minions", async () => {
    const { version } = await front.waitForLog(/^offering version/);
    const software = JSON.parse(readFileSync(`${repository}/package.json`, "utf8")).version;
    assert.deepEqual(await minionsOf(front), [
      { name: minions[0].name, address: "127.0.0.1", firstId: 1, workers: 2, version, software },
      { name: minions[1].name, address: "127.0.0.1", firstId: 3, workers: 1, version, software },
    ]);
  });

  test("status names a minion by its directory, since it has no configuration", async () => {
    const [{ pid, directory }] = minions;
    const { stdout } = await runCommand(["status", "--pid", String(pid)]);
    assert.equal(stdout.split("\n")[0], `a minion in ${directory}`);
  });

  test("a minion's worker has no token, no other file and no network", async () => {
    const headers = { "x-file": front.path("tls/cert.pem"), "x-port": front.clusterPort };
    assert.deepEqual((await get("/pry", { headers })).json(), { token: null, file: "EACCES", socket: "EPERM" });
  });

  test(
    "the hub and the uplink are confined under a user of their own, and no worker holds the token",
    needsRoot,
    () => {
      for (const pid of [...front.children("hub"), ...minions[0].children("uplink")]) {
        for (const { Uid, Seccomp, CapEff } of threadsOf(pid))
          assert.deepEqual([Uid.split("\t")[0], Seccomp, Number(CapEff)], ["65004", "2", 0]);
      }
      const token = [Buffer.from(tokenOf(front))];
      assert.ok(memoryHolds(minions[1].pid, token));
      for (const pid of [...front.children("worker"), ...minions[1].children("worker")])
        assert.ok(!memoryHolds(pid, token));
    },
  );

  test("events arrive as they are made, and a stopping front ends streams and sockets in good order", async (t) => {
    const socket = await openSocket(t);
    const [response] = await once(
      https.get(front.url("/events"), { rejectUnauthorized: false, headers: { host: "localhost" }, agent: false }),
      "response",
    );
    let text = "";
    response.on("data", (chunk) => {
      text += chunk;
    });
    await until(() => text.includes("data: first\n\n"), "the first event");
    const [, [code], exit] = await Promise.all([once(response, "end"), once(socket, "close"), front.stop()]);
    assert.deepEqual([code, exit.status], [1001, 0]);
  });
});
