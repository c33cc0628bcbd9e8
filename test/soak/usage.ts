// What each process holds while no client is connected.
import assert from "node:assert/strict";
import { isRoot } from "../support/prerequisites.ts";
import { descriptorsOf, memoryOf, titleOf } from "../support/processes.ts";
import { until } from "../support/wait.ts";
import { WORKERS } from "./site.ts";

const MIB = 1024 * 1024;
/** How far each may grow after warm-up, however long the run. */
const ALLOWED_GROWTH = { live: 1.5 * MIB, resident: 24 * MIB };
/** A short run has no time to leak that much, so live memory has a bound on its steady growth too, in bytes. */
const ALLOWED_RATE = { response: 64, round: 64 * 1024 };

const nameOf = (pid) => titleOf(pid).replace("redoubt: ", "");
const processesOf = (server) => [server.pid, ...server.children()];

export function descriptorCounts(server) {
  // Only root may look into keymgr and acme.
  const pids = isRoot ? processesOf(server) : [server.pid, ...server.children("worker")];
  return Object.fromEntries(pids.map((pid) => [nameOf(pid), descriptorsOf(pid).length]));
}

/** By process: `resident` bytes, and for the parent and the workers `live` bytes. */
export async function measureMemory(server) {
  const since = server.logs.length;
  const reports = () => server.logs.slice(since).filter(({ msg }) => msg.startsWith("live bytes: "));
  server.process.kill("SIGUSR2");
  await until(() => reports().length === WORKERS + 1, "the parent and the workers to measure themselves");
  const usage = Object.fromEntries(processesOf(server).map((pid) => [nameOf(pid), { resident: memoryOf(pid) }]));
  for (const { process, msg } of reports()) usage[process].live = Number(msg.split(": ")[1]);
  return usage;
}

/** Connections take a moment to close, so it waits for the counts to come down. */
export function expectDescriptors(server, baseline) {
  return until(
    () => Object.entries(descriptorCounts(server)).every(([name, count]) => count <= baseline[name]),
    () => `descriptors to return to ${JSON.stringify(baseline)} from ${JSON.stringify(descriptorCounts(server))}`,
  );
}

/** Compares the least of the first two samples with the least of the last two, since garbage only ever adds. */
export function expectFlat(t, samples, names = Object.keys(samples[0])) {
  const changes = names.flatMap((name) =>
    Object.keys(samples[0][name]).map((measure) => {
      const values = samples.map((sample) => sample[name][measure]);
      const [first, last] = [Math.min(...values.slice(0, 2)), Math.min(...values.slice(-2))];
      const text = `${name}, ${measure}: ${(first / MIB).toFixed(1)} to ${(last / MIB).toFixed(1)} MiB`;
      return { text, isFlat: last - first <= ALLOWED_GROWTH[measure] };
    }),
  );
  for (const { text } of changes) t.diagnostic(text);
  assert.deepEqual(
    changes.filter(({ isFlat }) => !isFlat),
    [],
  );
}

/** `work` has the number of units done by each sample. The workers are summed, as they share work unevenly. */
function ratesOf(role, samples, work) {
  const totals = samples.map((sample) =>
    Object.entries(sample).reduce((sum, [name, { live }]) => sum + (name.startsWith(role) ? live : 0), 0),
  );
  return totals.slice(1).map((total, index) => (total - totals[index]) / (work[index + 1] - work[index]));
}

/** A leak adds live memory between every two samples, whereas a library that loads late adds it once. */
export function growsSteadily(role, samples, work, unit) {
  return !ratesOf(role, samples, work).some((rate) => rate <= ALLOWED_RATE[unit]);
}

export function expectNoSteadyGrowth(t, role, samples, work, unit) {
  const text = `${role}, live bytes gained per ${unit}: ${ratesOf(role, samples, work).map(Math.round).join(", ")}`;
  t.diagnostic(text);
  assert.ok(!growsSteadily(role, samples, work, unit), `${text}; each is over ${ALLOWED_RATE[unit]}`);
}
