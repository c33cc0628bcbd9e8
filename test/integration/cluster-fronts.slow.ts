// Minions that serve several fronts. The tests of a suite go on from where the last one ended.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { WebSocket } from "ws";
import { applyLoad, request } from "../support/client.ts";
import { answersOf, launchMinion, minionsOf, nameOf, reloadOf, startFront } from "../support/cluster.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { needs, needsRoot, unlessHostHas } from "../support/prerequisites.ts";
import { makeDirectory, site, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const token = "a token that all of these fronts have";
const conditions = makeDirectory();
const config = site({ handlers: ["hello", "post", "listen"], global: `unveil ${conditions} r` });

const appOf = (version) => `
import { existsSync } from "node:fs";
import { broadcast, log, mailbox, websocket, worker } from "redoubt";
const { LABEL } = process.env;
log.info(LABEL + " loads ${version}");
while (existsSync("${conditions}/hold ${version} on " + LABEL)) await new Promise((go) => setTimeout(go, 20));
if ("${version}" === "broken") throw new Error("this version is broken");
(async () => { for await (const { value } of mailbox("letters")) log.info(LABEL + " got " + value); })();

export const hello = () => LABEL + " ${version}";
export const listen = (req) => { req.setHeader("x-label", LABEL); return websocket({}); };
export const post = async (req) => {
  broadcast(req.query);
  await mailbox("letters").send(req.query, { to: Number(req.header("x-to")) || undefined });
  return String(worker.id);
};`;

const frontOf = (t, version, options) => startFront(t, { config, app: appOf(version), files: { token }, ...options });
const countIn = (server, text) => server.logs.filter(({ msg }) => msg === text).length;

describe("two fronts with the same minions", needs("haproxy"), () => {
  const scope = suiteScope();
  let first;
  let second;
  let a;
  let b;

  const minionOf = (t, label) => {
    const fronts = [second, first].flatMap(({ clusterPort }) => ["-m", `127.0.0.1:${clusterPort}`]);
    return launchMinion(t, first, { label, source: [...fronts, "--workers", "1"] });
  };
  const restart = (front, version) => frontOf(scope, version, { directory: front.directory, port: front.clusterPort });
  const idsAt = async (front) => (await minionsOf(front)).map(({ firstId }) => firstId).sort();

  /** Mail and a broadcast through `front` must reach each minion once, and its lines the log of `primary` alone. */
  async function assertRelaysOnce(fronts, primary, word) {
    const sockets = new Map();
    const opened = [];
    await until(async () => {
      const socket = new WebSocket(`ws://127.0.0.1:${fronts[sockets.size % fronts.length].port()}/listen`);
      const heard = [];
      opened.push(socket);
      socket.on("error", () => {}).on("message", (text) => heard.push(String(text)));
      const { headers } = await new Promise((resolve) => socket.on("upgrade", resolve));
      return sockets.set(headers["x-label"], heard).size === 2;
    }, "a WebSocket on each minion");
    for (const text of [word, "over"]) assert.equal((await fronts.at(-1).request(`/post?${text}`)).status, 200);
    await until(() => sockets.values().every((heard) => heard.includes("over")), "the broadcasts");
    assert.deepEqual([...sockets.values()].map(String), [`${word},over`, `${word},over`]);
    for (const socket of opened) socket.terminate();
    for (const id of await idsAt(primary)) {
      const { status } = await fronts.at(-1).request(`/post?${word}-${id}`, { headers: { "x-to": id } });
      assert.equal(status, 200);
      await primary.waitForLog(new RegExp(`^[ab] got ${word}-${id}$`));
    }
    for (const front of fronts) {
      const times = front === primary ? 1 : 0;
      assert.deepEqual([countIn(front, `a got ${word}`), countIn(front, `b got ${word}`)], [times, times]);
    }
  }

  before(async () => {
    first = await frontOf(scope, "one");
    second = await frontOf(scope, "one");
    [a, b] = [minionOf(scope, "a"), minionOf(scope, "b")];
    for (const front of [first, second]) await answersOf(front, "a one", "b one");
  });

  test("a rollout on either front reaches the clients of both", async () => {
    second.write({ "app.ts": appOf("two") });
    assert.equal((await reloadOf(second)).status, 0);
    for (const front of [first, second]) await answersOf(front, "a two", "b two");
  });

  test("the fronts agree on the workers' ids, and mail, broadcasts and log lines go through the oldest", async () => {
    const ids = await idsAt(first);
    assert.equal(new Set(ids).size, 2);
    assert.deepEqual(await idsAt(second), ids);
    await assertRelaysOnce([first, second], first, "before");
  });

  test("when one is killed behind haproxy, only the requests that it had fail", async (t) => {
    const url = `http://127.0.0.1:${await startHaproxy(t, [first.port(), second.port()])}/hello`;
    const starts = () => [...a.logs, ...b.logs].filter(({ msg }) => / loads /.test(msg)).length;
    const startsBefore = starts();
    let isDead = false;
    const load = applyLoad(4, async () => {
      const isAfterwards = isDead;
      const { text } = await request(url).catch((error) => ({ text: error.code }));
      return { isAfterwards, text };
    });
    await until(() => load.results.length > 100, "the load to begin");
    await first.kill();
    // Its worker dies with it, but holds the port for a moment longer.
    await until(
      () =>
        first.request("/hello").then(
          () => false,
          ({ code }) => code === "ECONNREFUSED",
        ),
      "the port to close",
    );
    isDead = true;
    await until(() => load.results.filter(({ isAfterwards }) => isAfterwards).length > 200, "requests afterwards");
    const failed = (await load()).results.filter(({ text }) => !/^[ab] two$/.test(text));
    t.diagnostic(`${failed.length} of ${load.results.length} requests failed`);
    assert.deepEqual(
      failed.filter(({ isAfterwards }) => isAfterwards),
      [],
    );

    await assertRelaysOnce([second], second, "after");
    assert.equal(starts(), startsBefore);
  });

  test("a front that comes back with old code changes neither the version nor the primary", async () => {
    first = await restart(first, "one");
    await answersOf(first, "a two", "b two");
    await assertRelaysOnce([first, second], second, "again");
    await answersOf(first, "a two", "b two");
  });

  test("one rollout refuses another, and is undone if its front is lost", async () => {
    const names = (await minionsOf(second)).map(({ name }) => name);
    const [early, late] = names[0] === joinedAs(a, second) ? ["a", "b"] : ["b", "a"];
    writeFileSync(join(conditions, `hold three on ${late}`), "");
    second.write({ "app.ts": appOf("three") });
    const reloading = reloadOf(second);
    await second.waitForLog(new RegExp(`^${late} loads three`));
    await answersOf(first, ...[`${early} three`, `${late} two`].sort());
    assert.match((await reloadOf(first)).stderr, /another front is rolling out another version/);

    await second.kill();
    await reloading;
    const held = { a, b }[late];
    const since = held.logs.length;
    rmSync(join(conditions, `hold three on ${late}`));
    await held.waitForLog(new RegExp(`^${late} loads two`), since);
    await answersOf(first, "a two", "b two");
  });

  test("a new minion that cannot run the newest version takes another front's", async (t) => {
    await Promise.all([a.kill(), b.kill()]);
    second = await restart(second, "broken");
    const c = minionOf(t, "c");
    await c.waitForLog(/this version is broken/);
    await answersOf(second, "c one");
  });
});

function joinedAs(minion, { clusterPort }) {
  return minion.logs
    .findLast(({ front }) => front?.endsWith(` port ${clusterPort}`))
    .msg.split(" ")
    .at(-1);
}

const canUnshare = spawnSync("unshare", ["--mount", "true"]).status === 0;

test("a minion joins each front that a name stands for, once, and follows the name", {
  ...needsRoot,
  ...unlessHostHas(canUnshare, "needs namespaces"),
}, async (t) => {
  const first = await frontOf(t, "one");
  const port = first.clusterPort;
  const second = await frontOf(t, "one", { host: "127.0.0.2", port });
  const hosts = join(makeDirectory({ hosts: "127.0.0.1 tasks.front\n127.0.0.2 tasks.front\n" }), "hosts");
  const minion = launchMinion(t, first, {
    label: "a",
    source: ["-m", `tasks.front:${port}`, "-m", `127.0.0.1:${port}`, "--workers", "1"],
    wrapper: ["unshare", "--mount", "sh", "-c", `mount --bind ${hosts} /etc/hosts && exec "$@"`, "sh"],
  });
  for (const front of [first, second]) await answersOf(front, "a one");

  await second.kill();
  writeFileSync(hosts, "127.0.0.1 tasks.front\n127.0.0.3 tasks.front\n");
  const third = await frontOf(t, "one", { host: "127.0.0.3", port });
  await nameOf(minion, 3);
  await answersOf(third, "a one");
  assert.equal(first.logs.filter(({ msg }) => /^minion \S+ joined/.test(msg)).length, 1);
});
