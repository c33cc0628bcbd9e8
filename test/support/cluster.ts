// Starts a front and minions on loopback, each in a directory of its own.
import { readFileSync } from "node:fs";
import { launchServer, runCommand, startServer } from "./server.ts";
import { until } from "./wait.ts";

/** Sets `clusterPort`. The token is made in the file "token". */
export async function startFront(t, { host = "127.0.0.1", port = 0, args = [], ...options }) {
  const front = await startServer(t, {
    ...options,
    args: ["-b", `${host}:${port}`, "--token-file", "token", ...args],
  });
  return Object.assign(front, { clusterPort: (await front.waitForLog(/^listening for minions/)).port });
}

export function tokenOf(front) {
  return readFileSync(front.path("token"), "utf8").trim();
}

/** Does not wait for it. Its workers find `label` in process.env.LABEL. */
export function launchMinion(
  t,
  front,
  { label = "", workers = 1, port = front.clusterPort, token = tokenOf(front), env, ...options } = {},
) {
  return launchServer(t, {
    source: ["-m", `127.0.0.1:${port}`, "--workers", String(workers)],
    env: { REDOUBT_TOKEN: token, LABEL: label, ...env },
    ...options,
  });
}

/** The name that it got on its `nth` join. */
export async function nameOf(minion, nth = 1) {
  const joins = () => minion.logs.filter(({ msg }) => msg.startsWith("joined the front as"));
  const { msg } = await until(
    () => joins()[nth - 1],
    () => `a join:\n${minion.transcript}`,
  );
  return msg.split(" ").at(-1);
}

/** Resolves once the front knows that it serves. Sets `name`. */
export async function startMinion(t, front, options) {
  const since = front.logs.length;
  const minion = launchMinion(t, front, options);
  const name = await nameOf(minion);
  await minion.waitForLog(/^ready$/);
  await front.waitForLog(new RegExp(`^minion ${name} serves`), since);
  return Object.assign(minion, { name });
}

/** Resolves with a front that has one minion. */
export async function startCluster(t, options) {
  const front = await startFront(t, options);
  await startMinion(t, front);
  return front;
}

export async function minionsOf(front) {
  return JSON.parse((await runCommand(["status", "--json", "--pid", String(front.pid)])).stdout).minions;
}

/** Runs `redoubt reload` to its end. */
export function reloadOf(front) {
  return runCommand(["reload", "--pid", String(front.pid)]);
}

/** Waits until these, in sorted order, are all that /hello answers. */
export function answersOf(front, ...expected) {
  let seen = [];
  const ask = async () => {
    const texts = new Set();
    for (let n = 0; n < 3 * expected.length; n++) texts.add((await front.request("/hello")).text);
    seen = [...texts].sort();
    return seen.join() === expected.join();
  };
  return until(ask, () => `the answers ${expected}, and not ${seen}:\n${front.transcript}`);
}
