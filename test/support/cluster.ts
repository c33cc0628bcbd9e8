// Starts a front and minions on loopback, each in a directory of its own.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import net from "node:net";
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

/**
 * Passes connections on to a port until it is cut, and from then on loses every byte, as a dead network does.
 * If it is given a function `hold`, each new connection waits for that.
 */
export async function startWire(t, port) {
  const sockets = new Set();
  /** `unanswered` counts, by connection, the front's writes since the minion's last. */
  const wire = { isCut: false, bytes: [], unanswered: new Map() };
  const server = net.createServer(async (near) => {
    near.on("error", () => {});
    await wire.hold?.(near);
    const far = net.connect(port, "127.0.0.1");
    far.on("data", () => wire.unanswered.set(near, (wire.unanswered.get(near) ?? 0) + 1));
    for (const event of ["data", "close"]) near.on(event, () => wire.unanswered.delete(near));
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.setNoDelay().on("error", () => {});
      from.on("data", (bytes) => wire.isCut || (wire.bytes.push(bytes) && to.write(bytes)));
      from.on("close", () => wire.isCut || to.end());
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return Object.assign(wire, { port: server.address().port });
}
