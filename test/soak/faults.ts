// What goes wrong in each round. A fault resolves once it is over, with a test for the failures that it may cost.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { servedChain, whenServing } from "../support/acme.ts";
import { RawClient } from "../support/client.ts";
import { descriptorsOf, isAlive } from "../support/processes.ts";
import { until } from "../support/wait.ts";
import { SPARE_DESCRIPTORS, WORKERS } from "./site.ts";

/** How long a pause or an outage lasts. */
const OUTAGE = 750;

async function pause(pid) {
  process.kill(pid, "SIGSTOP");
  await sleep(OUTAGE);
  process.kill(pid, "SIGCONT");
}

/** The clients' ports of the connections that a process holds, as the kernel has them. */
function clientPortsOf(pid) {
  const held = new Set(descriptorsOf(pid));
  const sockets = readFileSync("/proc/net/tcp", "utf8")
    .split("\n")
    .map((line) => line.trim().split(/\s+/));
  return sockets
    .filter((row) => held.has(`socket:[${row[9]}]`))
    .map((row) => Number.parseInt(row[2].split(":")[1], 16));
}

const anyWorker = (server) => server.children("worker")[Math.floor(Math.random() * WORKERS)];

/** For the one request that a client of this kind had under way. */
function excusesOne(kind) {
  let excused;
  return (failure) => {
    if (failure.kind === kind) excused ??= failure;
    return failure === excused;
  };
}

/** Resolves once those that a reload has replaced have ended. */
export function settled(server) {
  const counts = () => ["worker", "app", "egress", "stand-in"].map((role) => server.children(role).length);
  return until(() => String(counts()) === String([WORKERS, 1, 2, 0]), "the old processes to end");
}

export const faults = {
  async "reloads and certificate swaps"(site, traffic) {
    const { server } = site;
    const old = server.children("worker");
    for (const type of ["rsa", "p256"]) {
      await server.reload();
      const serial = await site.writeCertificate(type);
      await server.reloadCertificates();
      assert.equal((await servedChain(server, "localhost"))[0].serialNumber, serial);
      await traffic.flows();
    }
    await until(() => !old.some(isAlive), "the old workers to end");
    await settled(server);
  },

  async "each process is paused"({ server }, traffic) {
    for (const pid of [
      anyWorker(server),
      ...["keymgr", "app", "egress relay"].flatMap((role) => server.children(role)),
      server.pid,
    ]) {
      await pause(pid);
      await traffic.flows();
    }
  },

  async "a worker is killed"({ server }) {
    const [worker, since] = [anyWorker(server), server.logs.length];
    // Stopped first, so that it takes no connection between the census and its death.
    process.kill(worker, "SIGSTOP");
    await sleep(OUTAGE);
    const ports = clientPortsOf(worker);
    process.kill(worker, "SIGKILL");
    await server.waitForLog(/is serving again/, since);
    return ({ port, status }) => ports.includes(port) && !status;
  },

  async "keymgr is killed with signatures in hand"({ server }) {
    const [[keymgr], [acme], since] = [server.children("keymgr"), server.children("acme"), server.logs.length];
    process.kill(keymgr, "SIGSTOP");
    await sleep(OUTAGE);
    process.kill(keymgr, "SIGKILL");
    await server.waitForLog(/^certificates reloaded$/, since);
    await until(() => server.children("acme").some((pid) => pid !== acme), "acme to follow its keymgr");
  },

  async "acme is paused and killed in mid-order"(site) {
    const { server, ca } = site;
    const since = server.logs.length;
    site.changeOrderedName();
    const blows = { authorization: pause, challenge: (pid) => process.kill(pid, "SIGKILL") };
    ca.intercept[site.orderedName] = async ({ step }) => {
      const blow = blows[step];
      delete blows[step];
      await blow?.(server.children("acme")[0]);
    };
    await server.reload();
    await server.waitForLog(/^acme was killed/, since);
    await whenServing(server, site.orderedName, since);
    await settled(server);
  },

  async "the app is killed"({ server }) {
    const since = server.logs.length;
    process.kill(server.children("app")[0], "SIGKILL");
    await server.waitForLog(/^app relay is serving/, since);
    return excusesOne("app");
  },

  async "each egress is killed"({ server }) {
    const since = server.logs.length;
    for (const pid of server.children("egress")) process.kill(pid, "SIGKILL");
    for (const name of ["egress", "egress relay"])
      await server.waitForLog(new RegExp(`^${name} is serving again`), since);
    // The workers' connections to PostgreSQL are made already.
    return ({ kind, status }) => kind === "app" && status === 502;
  },

  async "PostgreSQL restarts"({ postgres }) {
    await postgres.stop();
    await sleep(OUTAGE);
    await postgres.start();
    return ({ kind, status }) => kind === "query" && status >= 500;
  },

  async "the log disk fills"({ server, disk }, traffic) {
    disk.fill();
    await server.waitForLog(/^dropped \d+ access-log lines/, server.logs.length);
    await traffic.flows();
    disk.free();
  },

  async "the workers run out of descriptors"({ server }) {
    const limits = (pid) => /open files\s+(\d+)/.exec(readFileSync(`/proc/${pid}/limits`, "utf8"))[1];
    const isFull = (pid) => descriptorsOf(pid).length >= Number(limits(pid));
    const idlers = await Promise.all(
      Array.from({ length: 2 * WORKERS * SPARE_DESCRIPTORS }, () => RawClient.connect(server.port("plain"))),
    );
    await until(() => server.children("worker").every(isFull), "the workers to run out of descriptors");
    await sleep(OUTAGE);
    for (const { socket } of idlers) socket.destroy();
    // These need a descriptor besides their connection.
    return ({ kind, status }) => ["download", "http2", "upload", "query", "app"].includes(kind) && status >= 500;
  },
};
