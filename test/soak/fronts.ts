// Two fronts behind haproxy share a minion with an app. Under load, each in turn is lost and comes back.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { obedientApp, siteWithApps } from "../support/apps.ts";
import { applyLoad, request } from "../support/client.ts";
import { launchMinion, startFront } from "../support/cluster.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { freePorts } from "../support/pebble.ts";
import { until } from "../support/wait.ts";

const CLIENTS = 4;
/** Between two faults. */
const LEAST_RESPONSES = 200;
/** Longer than the parent keeps a line of the access log. */
const HANG = 2000;
const FILES = { token: "a token that both fronts have", "shop/server.js": obedientApp("shop") };

const loggedBy = (front) => front.linesOf("access.log").map((line) => /"GET \/shop\/(\w+) /.exec(line)?.[1]);

const losses = {
  /** It hangs, and is then killed. A parent that is killed outright loses the last second of its log. */
  async killed(front) {
    const [worker] = front.children("worker");
    process.kill(worker, "SIGSTOP");
    await sleep(HANG);
    await front.kill();
  },
  stopped: (front) => front.stop(),
};

export async function loseFronts(t, rounds) {
  const ports = await freePorts(2);
  const frontOn = (port, options) => {
    const config = siteWithApps({ shop: "" }, { routes: "accesslog access.log" }).replace(
      "127.0.0.1 0",
      `127.0.0.1 ${port}`,
    );
    return startFront(t, { config, files: FILES, ...options });
  };
  const fronts = [await frontOn(ports[0]), await frontOn(ports[1])];
  const addresses = fronts.flatMap(({ clusterPort }) => ["-m", `127.0.0.1:${clusterPort}`]);
  launchMinion(t, fronts[0], { source: [...addresses, "--workers", "1"] });
  const serves = (front) => until(async () => (await front.request("/shop/")).status === 200, "the front to serve");
  for (const front of fronts) await serves(front);

  const url = `http://127.0.0.1:${await startHaproxy(t, ports, { repeats: true })}/shop/`;
  const load = applyLoad(CLIENTS, async (number) => {
    assert.equal((await request(url + number)).status, 200);
    return String(number);
  });
  const flows = () => {
    const target = load.results.length + LEAST_RESPONSES;
    return until(() => load.results.length > target, "responses");
  };
  for (let round = 0; round < rounds; round++) {
    for (const [index, lose] of Object.values(losses).entries()) {
      const { directory, clusterPort } = fronts[index];
      await flows();
      await lose(fronts[index]);
      await flows();
      fronts[index] = await frontOn(ports[index], { directory, port: clusterPort });
      await serves(fronts[index]);
    }
  }
  await flows();
  const { results, failures } = await load();
  assert.deepEqual(failures, []);
  for (const front of fronts) await front.stop();
  assert.deepEqual([...new Set(results).difference(new Set(fronts.flatMap(loggedBy)))], []);
  t.diagnostic(`${results.length} responses through ${2 * rounds} losses of a front`);
}
