// Joining, rollouts and faults. The tests of a suite go on from where the last one ended.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, globSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from "node:fs";
import { before, describe, test } from "node:test";
import tls from "node:tls";
import { makeCertificate } from "../support/certificates.ts";
import { applyLoad, connectTls, keepAliveAgent, RawClient } from "../support/client.ts";
import { launchMinion, nameOf, startFront, startMinion, startWire, tokenOf } from "../support/cluster.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { launchServer, makeDirectory, runCommand, site, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

function appOf(version) {
  return `
import { log, persistent } from "redoubt";
const { LABEL } = process.env;
if (${JSON.stringify(version)} === "not for " + LABEL) throw new Error("this version cannot load here");
const state = persistent("state", { first: ${JSON.stringify(version)} });

export const hello = () => LABEL + " " + ${JSON.stringify(version)};
export const first = () => state.first;
export const order = async (req) => { log.info("ran " + (await req.text())); return LABEL; };
export const stall = async (req) => {
  const body = await req.text();
  log.info(LABEL + " has " + req.method);
  if (LABEL === req.query) await new Promise(() => {});
  return LABEL + body;
};
export const slow = async () => { log.info("slow began"); await new Promise((go) => setTimeout(go, 500)); return "finished"; };
export const busy = () => { Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3200); return "done"; };
export const isAnn = (name) => name === "ann";
`;
}

const HANDLERS = ["hello", "first", "order", "stall", "slow", "busy"];

describe("a cluster's life", () => {
  const scope = suiteScope();
  let front;
  let wire;
  let a;
  let b;
  let firstVersion;

  before(async () => {
    const files = { "node_modules/big/data.bin": randomBytes(100_000) };
    front = await startFront(scope, { config: site({ handlers: HANDLERS }), app: appOf("one"), files });
    firstVersion = (await front.waitForLog(/^offering/)).version;
    wire = await startWire(scope, front.clusterPort);
    a = await startMinion(scope, front, { label: "a" });
    b = await startMinion(scope, front, { label: "b", port: wire.port });
  });

  const hello = async (options) => (await front.request("/hello", options)).text;
  const count = (server, pattern) => server.logs.filter(({ msg }) => pattern.test(msg)).length;

  function untilAnswersAre(...expected) {
    let seen;
    const ask = async () => {
      seen = new Set();
      for (let n = 0; n < 6; n++) seen.add(await hello());
      return [...seen].sort().join() === expected.join();
    };
    return until(ask, () => `the answers ${expected}, and not ${[...seen]}`);
  }

  async function agentOn(t, label) {
    return until(async () => {
      const agent = keepAliveAgent(t, front.url());
      return (await hello({ agent })).startsWith(label) && agent;
    }, `a connection to ${label}`);
  }

  /** Runs `change` under GETs and POSTs on kept and new connections, all of which must succeed, and each POST once. */
  async function withoutFailures(t, change) {
    const agents = [keepAliveAgent(t, front.url()), keepAliveAgent(t, front.url())];
    const load = applyLoad(3, async (number, client) => {
      await new Promise((resolve) => setTimeout(resolve, 5));
      const post = number % 2 === 0 && { method: "POST", body: `${t.name} ${number}` };
      const { status } = await front.request(post ? "/order" : "/hello", { agent: agents[client] ?? false, ...post });
      assert.equal(status, 200);
      return post ? [`ran ${post.body}`] : [];
    });
    await until(() => load.results.length > 10, "the load to begin");
    await change();
    const { results, failures } = await load();
    for (const agent of agents) agent.destroy();
    assert.deepEqual(failures, []);
    const ran = () => [...a.logs, ...b.logs].flatMap(({ msg }) => (msg.startsWith(`ran ${t.name}`) ? msg : []));
    await until(() => ran().length >= results.flat().length, "every POST's line");
    assert.deepEqual(ran().sort(), results.flat().sort());
  }

  test("neither the token nor the code can be read on the wire", () => {
    const recorded = Buffer.concat(wire.bytes);
    assert.ok(recorded.length > 100_000);
    for (const text of [tokenOf(front), "persistent"]) assert.ok(!recorded.includes(text));
  });

  test("a minion with a wrong token is refused, and gets no code", async (t) => {
    const stranger = launchMinion(t, front, { token: "not the token of this cluster" });
    await stranger.waitForLog(/^cannot join the front .*: it does not have this token/);
    await front.waitForLog(/^refused 127.0.0.1, which did not prove the token/);
    assert.deepEqual(readdirSync(stranger.path(".minion")), []);
  });

  test("a minion refuses a front that shows a certificate, even one that it trusts, and tells it nothing", async (t) => {
    const { cert, key } = await makeCertificate({ names: ["localhost", "127.0.0.1"] });
    let received = 0;
    const impostor = tls.createServer({ cert, key, ALPNProtocols: ["h2"] }, (socket) =>
      socket
        .on("error", () => {})
        .on("data", ({ length }) => {
          received += length;
        }),
    );
    await once(impostor.listen(0, "127.0.0.1"), "listening");
    t.after(() => impostor.close());
    const directory = makeDirectory({ "ca.pem": cert });
    const env = { NODE_EXTRA_CA_CERTS: `${directory}/ca.pem`, NODE_TLS_REJECT_UNAUTHORIZED: "0" };
    const minion = launchMinion(t, front, { port: impostor.address().port, directory, env });
    await minion.waitForLog(/^cannot join the front .*: it does not have this token/);
    assert.equal(received, 0);
    assert.deepEqual(minion.children("worker"), []);
  });

  test("the cluster's port closes on whatever is not a handshake with the token", async () => {
    await assert.rejects(connectTls(front.clusterPort));
    for (const bytes of [
      "GET / HTTP/1.1\r\n\r\n",
      `\x16\x03\x01\xff\xff${"x".repeat(5000)}`,
      `\x16\x03\x01\x00\x42\x00@${"0".repeat(64)}`,
    ]) {
      assert.equal(await (await RawClient.connect(front.clusterPort)).send(bytes).closed(), "");
    }
    await untilAnswersAre("a one", "b one");
  });

  test("a rollout fails no request, fetches only what has changed, and keeps persistent state", async (t) => {
    await withoutFailures(t, async () => {
      front.write({ "app.ts": appOf("two") });
      await front.reload();
      await until(() => count(a, /^reloaded$/) + count(b, /^reloaded$/) === 2, "both minions to reload");
    });
    await untilAnswersAre("a two", "b two");
    assert.match(a.logs.findLast(({ msg }) => msg.startsWith("fetched")).msg, /^fetched 1 of 3 files/);
    assert.equal((await front.request("/first")).text, "one");
  });

  test("a minion that cannot load what a restarted front has keeps the old, says so, and gets no route that has a new guard", async () => {
    const global = `
      validator v_ann function isAnn
      authentication ann {
        authentication_type header
        authentication_value x-name
        authentication_validator v_ann
      }`;
    const routes = "route /first {\n handler hello\n authenticate ann\n }";
    const config = site({ handlers: HANDLERS.filter((name) => name !== "first"), global, routes });
    front.write({ "app.ts": appOf("not for b"), "redoubt.conf": config });
    await front.stop();
    front = await startFront(scope, { directory: front.directory, port: front.clusterPort });
    const report = await front.waitForLog(/^reload failed/);
    // Names are given in the order of joining.
    for (const minion of [a, b]) minion.name = await nameOf(minion, 2);
    assert.match(report.msg, /this version cannot load here/);
    assert.equal(report.node, b.name);
    await untilAnswersAre("a not for b", "b two");
    for (let n = 0; n < 4; n++) {
      assert.equal((await front.request("/first")).status, 403);
      const options = { method: "POST", body: randomBytes(900_000), headers: { "x-name": "ann" } };
      assert.equal((await front.request("/first", options)).text, "a not for b");
    }
  });

  test("a reload that fails on the front reaches no minion, and old bundles are removed", async () => {
    const offers = count(front, /^offering/);
    const raw = site({ handlers: HANDLERS }).replace("bind 127.0.0.1 0", "$&\nbind 127.0.0.1 0 hello");
    front.write({ "app.ts": appOf("three"), "redoubt.conf": raw });
    await assert.rejects(front.reload(), /redoubt.conf:\d+: a front runs no application code/);
    assert.equal(count(front, /^offering/), offers);

    front.write({ "redoubt.conf": site({ handlers: HANDLERS }) });
    await front.reload();
    await untilAnswersAre("a three", "b three");
    await until(() => !existsSync(a.path(`.minion/${firstVersion}`)), "the first version to be removed");
  });

  test("a worker that is only busy keeps its request", async () => {
    assert.equal((await front.request("/busy", { method: "POST" })).text, "done");
  });

  test("a worker that has been silent for 2 s loses its connections to another", async (t) => {
    const [agent, [worker]] = [await agentOn(t, "b"), b.children("worker")];
    process.kill(worker, "SIGSTOP");
    try {
      // The front pings twice a second. Counting its pings keeps to its clock, however loaded the machine is.
      await until(() => Math.max(...wire.unanswered.values()) >= 7, "the front's pings to go unanswered");
      assert.match(await hello({ agent, signal: AbortSignal.timeout(20_000) }), /^a /);
    } finally {
      process.kill(worker, "SIGCONT");
    }
    await agentOn(t, "b");
  });

  test("a cut-off minion is dropped and its GET tried elsewhere, and it rejoins with the same workers", async (t) => {
    const [agent, workers, since] = [await agentOn(t, "b"), b.children("worker"), front.logs.length];
    wire.isCut = true;
    assert.equal(await hello({ agent }), "a three");
    await front.waitForLog(new RegExp(`^minion ${b.name} is lost: it does not answer`), since);
    await untilAnswersAre("a three");

    await b.waitForLog(/^lost the front/);
    wire.isCut = false;
    await untilAnswersAre("a three", "b three");
    assert.equal((await front.waitForLog(/^lost the front/, since)).node, b.name);
    assert.ok(workers.includes(b.children("worker")[0]));
  });

  test("the hub and the uplink can die without a request failing", async (t) => {
    await withoutFailures(t, async () => {
      for (const [pid, joins] of [
        [front.children("hub")[0], 2],
        [a.children("uplink")[0], 1],
      ]) {
        const expected = count(front, /^minion \S+ serves/) + joins;
        process.kill(pid, "SIGKILL");
        await until(() => count(front, /^minion \S+ serves/) >= expected, "the minions to join again");
      }
    });
  });

  test("of a killed minion's requests, GET and PUT go elsewhere, and POST fails rather than run twice", async (t) => {
    const agents = [await agentOn(t, "b"), await agentOn(t, "b"), await agentOn(t, "b")];
    const asked = [{}, { method: "PUT", body: " body" }, { method: "POST", body: " body" }].map((options, index) =>
      front.request("/stall?b", { agent: agents[index], ...options }),
    );
    await until(() => count(front, /^b has/) === 3, "all three to arrive");
    await b.kill();
    assert.deepEqual(
      (await Promise.all(asked)).map(({ status, text }) => `${status} ${text}`),
      ["200 a", "200 a body", "502 "],
    );
    assert.equal(count(a, /^a has POST/), 0);
  });

  test("a minion that starts again fetches only what has been damaged", async () => {
    for (const file of globSync(b.path(".minion/*/**/app.ts"))) writeFileSync(file, "damaged");
    b = await startMinion(scope, front, { label: "b", directory: b.directory });
    assert.match((await b.waitForLog(/^fetched/)).msg, /^fetched 1 of 3 files/);
    await untilAnswersAre("a three", "b three");
  });

  test("a stopping minion finishes what it has, and no request fails", async (t) => {
    const slow = front.request("/slow", { method: "POST", agent: await agentOn(t, "b") });
    await front.waitForLog(/^slow began$/);
    await withoutFailures(t, async () => assert.equal((await b.stop()).status, 0));
    assert.equal((await slow).text, "finished");
    await front.waitForLog(new RegExp(`^minion ${b.name} left$`));
  });

  test("minions rejoin a restarted front, and fetch nothing", async () => {
    const [workers, fetches] = [a.children("worker"), count(a, /^fetched/)];
    await front.kill();
    await a.waitForLog(/^cannot join the front .*ECONNREFUSED/, a.logs.length - 1);
    front = await startFront(scope, { directory: front.directory, port: front.clusterPort });
    await untilAnswersAre("a three");
    assert.deepEqual([a.children("worker"), count(a, /^fetched/)], [workers, fetches]);
  });

  test("two minions cannot share a directory", async (t) => {
    const twin = launchMinion(t, front, { directory: a.directory });
    assert.equal((await twin.exited()).status, 1);
    assert.match(twin.stderr, /another minion uses/);
  });

  test("once the last minion has gone, handlers answer 503", async () => {
    await a.stop();
    assert.equal((await front.request("/hello")).status, 503);
  });
});

test("a minion waits for a version that it can run, and has the bundle for a root", needsRoot, async (t) => {
  const global = (line) => `privsep worker {\n root .\n runas 4242\n }\nunveil ${line}`;
  const front = await startFront(t, {
    config: site({ handlers: ["read"], load: "app/app.ts", global: global("data rw") }),
    files: {
      "app/app.ts": `import { readFileSync } from "node:fs"; export const read = () => readFileSync("/data/note") + " " + process.getuid();`,
      "data/note": "unveiled",
    },
  });
  const source = ["-m", `localhost:${front.clusterPort}`, "--workers", "1", "--token-file", front.path("token")];
  const minion = launchServer(t, { source });
  await front.waitForLog(/^reload failed.*data" is not in the bundle/);
  assert.equal((await front.request("/read")).status, 503);

  front.write({ "redoubt.conf": site({ handlers: ["read"], load: "app/app.ts", global: global("data r") }) });
  const { version } = await front.signal("SIGHUP", /^minion \S+ serves/);
  assert.equal((await front.request("/read")).text, "unveiled 65001");
  assert.equal(
    readlinkSync(`/proc/${minion.children("worker")[0]}/root`),
    minion.path(`.minion/${version}${front.directory}`),
  );
});

test("-d returns once a minion serves, and leaves its pid in a file", async (t) => {
  const front = await startFront(t, { config: site({ handlers: ["hello"] }), app: appOf("one") });
  const cwd = makeDirectory({ token: tokenOf(front) });
  const args = ["-d", "-m", `127.0.0.1:${front.clusterPort}`, "--token-file", "token", "--workers", "1"];
  const { status, stdout, stderr } = await runCommand(args, { cwd, timeout: 20_000 });
  const log = readFileSync(`${cwd}/redoubt.log`, "utf8");
  const pid = Number(/"process":"parent","pid":(\d+)/.exec(log)[1]);
  t.after(() => process.kill(pid, "SIGKILL"));
  assert.equal(status, 0, stderr);
  assert.match(stdout, new RegExp(`as pid ${pid},`));
  assert.match(log, /"msg":"ready"/);
  assert.equal(readFileSync(`${cwd}/redoubt.pid`, "utf8"), `${pid}\n`);
});

test("a wrong command line or token is explained", async () => {
  const cwd = makeDirectory({ short: "secret\n", "conf/redoubt.conf": site({ load: "" }) });
  const cases = [
    [["-m", "localhost:1"], 2, /a cluster needs a token/],
    [["-m", "localhost", "--token-file", "short"], 2, /-m takes HOST:PORT/],
    [["-m", "localhost:1", "-c", "redoubt.conf"], 2, /a minion takes no -b, configuration/],
    [["-m", "localhost:1", "--token-file", "short", "--workers", "0"], 2, /--workers takes a number from 1 to 255/],
    [["-m", "localhost:1", "--token-file", "absent"], 1, /--token-file: cannot open .*absent/],
    [["-b", "localhost:0", "--token-file", "short"], 1, /has 6 characters, and needs 16/],
  ];
  for (const [args, status, pattern] of cases) {
    const outcome = await runCommand(["run", ...args], { cwd });
    assert.match(outcome.stderr, pattern);
    assert.equal(outcome.status, status);
  }
});
