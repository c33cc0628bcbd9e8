// Rollouts and upgrades in which one node is late, or fails half-way.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { applyLoad } from "../support/client.ts";
import { answersOf, startFront, startMinion, startWire } from "../support/cluster.ts";
import { isAlive } from "../support/processes.ts";
import { runCommand, site } from "../support/server.ts";
import { until } from "../support/wait.ts";

const config = site({ handlers: ["hello", "slow"] });
const appOf = (version) => `import { log } from "redoubt";
  export const hello = () => "${version}";
  export const slow = (req) => new Promise((resolve) => { log.info("slow began"); req.signal.onabort = resolve; });`;

async function startWiredCluster(t) {
  const front = await startFront(t, { config, app: appOf("one") });
  const wire = await startWire(t, front.clusterPort);
  const minion = await startMinion(t, front, { port: wire.port });
  await answersOf(front, "one");
  return { front, wire, minion };
}

const upgrade = (node) => runCommand(["upgrade", "--pid", String(node.pid)]);

/** Resolves while the node's old parent drains, which it does until `finish` is called. */
async function halfUpgrade(node, front) {
  const slow = new AbortController();
  front.request("/slow", { method: "POST", signal: slow.signal }).catch(() => {});
  await front.waitForLog(/^slow began/);
  const upgrading = upgrade(node);
  await node.waitForLog(/^a stand-in serves/);
  return () => {
    slow.abort();
    return upgrading;
  };
}

// The first does little but wait.
describe("handovers in a cluster", { concurrency: 2 }, () => {
  test("a minion's upgrade gives up if the new code can join no front", async (t) => {
    const { front, wire, minion } = await startWiredCluster(t);
    wire.hold = (socket) => socket.destroy();
    const { status, stderr } = await upgrade(minion);
    assert.equal(status, 1);
    assert.match(stderr, /carries on as it was: .*no front has taken it/);
    await answersOf(front, "one");
  });

  test("a link whose front worker has drained is no failure, but one that breaks is", async (t) => {
    const { front, wire, minion } = await startWiredCluster(t);
    const [old] = front.children("worker");
    const held = [];
    wire.hold = (socket) => held.push(socket) && until(() => !isAlive(old), "the old worker to end");
    front.write({ "app.ts": appOf("two") });
    await front.reload();
    await until(() => held.some(({ destroyed }) => destroyed), "the link to the old worker to be closed");
    await answersOf(front, "two");
    assert.deepEqual(
      minion.logs.filter(({ level, msg }) => level >= 40 && /link/.test(msg)),
      [],
    );

    // After the ClientHello.
    wire.hold = (socket) => socket.once("data", () => setImmediate(() => socket.destroy()));
    await front.reload();
    await front.waitForLog(/^a link to minion \S+ failed/);
  });

  test("a front's upgrade fails no request though its minion is slow to dial again", async (t) => {
    const { front, wire } = await startWiredCluster(t);
    wire.hold = () => {
      wire.hold = undefined;
      return sleep(1500);
    };
    const stop = applyLoad(1, async () => {
      await sleep(10);
      assert.equal((await front.request("/hello")).status, 200);
    });
    assert.equal((await upgrade(front)).status, 0);
    assert.deepEqual((await stop()).failures, [], front.transcript);
    const events = front.logs.flatMap(({ msg }) => /^listening for minions|joined from/.exec(msg) ?? []);
    assert.deepEqual(events.slice(2, 5), ["listening for minions", "joined from", "listening for minions"]);
  });

  test("a front that could not read its configuration in an upgrade has its minions after a reload", async (t) => {
    const { front } = await startWiredCluster(t);
    const finish = await halfUpgrade(front, front);
    front.write({ "redoubt.conf": "saved half-way" });
    assert.match((await finish()).stderr, /a stand-in serves, as the parent could not start/);
    front.write({ "redoubt.conf": config, "app.ts": appOf("two") });
    assert.equal((await runCommand(["reload", "--pid", String(front.pid)])).status, 0);
    await answersOf(front, "two");
  });

  test("a minion's failed upgrade leaves it the bundle that it serves", async (t) => {
    const { front, minion } = await startWiredCluster(t);
    const { version } = await front.waitForLog(/^offering/);
    await front.kill();
    await startFront(t, { directory: front.directory, port: front.clusterPort, app: "throw new Error('broken')" });
    await minion.waitForLog(/^reload failed/);
    assert.match((await upgrade(minion)).stderr, /carries on as it was: .*broken/s);
    assert.ok(existsSync(minion.path(`.minion/${version}`)));
  });

  test("a minion that has handed over leaves the store to its successor", async (t) => {
    const { front, minion } = await startWiredCluster(t);
    await halfUpgrade(minion, front);
    const [uplink] = minion.children("uplink");
    const since = minion.logs.length;
    front.write({ "app.ts": appOf("two") });
    await front.reload();
    await answersOf(front, "two");
    assert.deepEqual(
      minion.logs.slice(since).filter(({ pid, msg }) => pid === uplink && msg.startsWith("fetched")),
      [],
    );
  });
});
