// Mixed load on one server, first undisturbed and then through rounds of faults. docs/internals/testing.md has the method.
//
//   npm run soak -- --duration SECONDS

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { runCommand } from "../support/server.ts";
import { faults, settled } from "./faults.ts";
import { loseFronts } from "./fronts.ts";
import { Site } from "./site.ts";
import { Traffic } from "./traffic.ts";
import {
  descriptorCounts,
  expectDescriptors,
  expectFlat,
  expectNoSteadyGrowth,
  growsSteadily,
  measureMemory,
} from "./usage.ts";

const SHARES = { warmUp: 0.2, steady: 0.3, faults: 0.5 };
const LEAST_SLICES = 4;
/** V8 gains type feedback for a function only after some calls, which for the parent's take about five rounds. */
const ROUNDS_TO_WARM_UP = 12;
/** Of each client in a slice, so that a slow or busy machine too does enough work for a leak to show. */
const LEAST_STEPS = 150;
/** The log disk is emptied between slices. */
const LONGEST_SLICE = 30_000;
/** Each front is lost once for every so long of the soak. */
const FRONT_ROUND = 200_000;
/** Lines that say that something has died or thrown. */
const MISHAP = /restarting it|uncaught|broke the protocol|a connection failed|has been stuck|reload failed/;
const KILLED = /^((worker \d+|app relay|egress( relay)?) \(pid \d+\)|keymgr|acme) was killed by SIGKILL/;
const KILLS_IN_A_ROUND = 6;
const ALL_FAULTS = Object.keys(faults);

const { values } = parseArgs({ options: { duration: { type: "string", default: "600" } } });
const duration = Number(values.duration) * 1000;
if (!(duration > 0 && Number.isFinite(duration))) throw new Error("--duration takes a number of seconds");

/** A failed subtest leaves the server in a state that nothing later could be judged by. */
async function phase(t, name, body) {
  let hasPassed = false;
  await t.test(name, async (subtest) => {
    await body(subtest);
    hasPassed = true;
  });
  assert.ok(hasPassed, `stopped after: ${name}`);
}

test(`a soak of ${values.duration} s`, async (t) => {
  const site = await Site.start(t);
  const { server, disk } = site;
  const traffic = new Traffic(site);
  let descriptors;
  let rounds = 0;

  /** Resolves with the memory, and the number of responses so far, after each slice. */
  async function runUndisturbed(time, leastSlices) {
    const slices = Math.max(leastSlices, Math.ceil(time / LONGEST_SLICE));
    const [samples, responses] = [[], []];
    while (samples.length < slices) {
      await traffic.during(() => Promise.all([sleep(time / slices), traffic.flows(LEAST_STEPS)]));
      samples.push(await measureMemory(server));
      responses.push(traffic.responses);
    }
    return { samples, responses };
  }

  await phase(t, "warm-up", async () => {
    await runUndisturbed(duration * SHARES.warmUp, 2);
    descriptors = descriptorCounts(server);
  });

  let steady;
  await phase(t, "descriptors are flat while no process is replaced", async () => {
    steady = await runUndisturbed(duration * SHARES.steady, LEAST_SLICES);
    await expectDescriptors(server, descriptors);
  });
  await t.test("memory is flat while no process is replaced", (flat) => {
    expectFlat(flat, steady.samples);
    for (const role of ["worker", "parent"])
      expectNoSteadyGrowth(flat, role, steady.samples, steady.responses, "response");
  });

  const afterRounds = [];
  async function runRound(names) {
    const number = afterRounds.length + 1;
    for (const name of names) {
      await phase(t, `round ${number}: ${name}`, async () => {
        await traffic.during(() => faults[name](site, traffic));
        await expectDescriptors(server, descriptors);
      });
    }
    afterRounds.push(await measureMemory(server));
    if (names === ALL_FAULTS) rounds++;
  }

  for (const end = Date.now() + duration * SHARES.faults; Date.now() < end; ) await runRound(ALL_FAULTS);
  // A short run makes up the samples that it lacks with the fault that gives the parent the most to do.
  const further = rounds < LEAST_SLICES ? ["reloads and certificate swaps"] : ALL_FAULTS;
  while (afterRounds.length < LEAST_SLICES) await runRound(further);
  // Warming up comes to an end, and a leak does not.
  const isGrowing = () => growsSteadily("parent", afterRounds, [...afterRounds.keys()], "round");
  while (afterRounds.length < ROUNDS_TO_WARM_UP && isGrowing()) await runRound(further);

  // The parent alone lives through the faults.
  await t.test("the parent's memory is flat through the faults", (flat) => {
    expectFlat(flat, afterRounds, ["parent"]);
    expectNoSteadyGrowth(flat, "parent", afterRounds, [...afterRounds.keys()], "round");
  });

  // Last, since an upgrade gives the parent new memory.
  for (let number = 1; number <= Math.ceil(rounds / 2); number++) {
    await phase(t, `upgrade ${number}`, async () => {
      await traffic.during(async () => {
        const { status, stderr } = await runCommand(["upgrade", "--pid", String(server.pid)]);
        assert.equal(status, 0, stderr);
        await settled(server);
      });
      // The pools open their connections when they are measured.
      await measureMemory(server);
      await expectDescriptors(server, descriptors);
    });
  }

  await t.test("nothing died but what was killed, and the server stops cleanly", async () => {
    const mishaps = server.logs.map(({ msg }) => msg).filter((msg) => MISHAP.test(msg));
    assert.deepEqual(
      mishaps.filter((msg) => !KILLED.test(msg)),
      [],
    );
    assert.equal(mishaps.length, rounds * KILLS_IN_A_ROUND);
    t.diagnostic(`${traffic.responses} responses, ${disk.lines} log lines, ${disk.dropped} reported as dropped`);
    t.diagnostic(`${rounds} rounds cost ${traffic.excused} requests; descriptors: ${JSON.stringify(descriptors)}`);
    assert.deepEqual(await server.stop(), { status: 0, signal: null });
  });
});

test("the loss of a front costs no request and no log line", (t) => loseFronts(t, Math.ceil(duration / FRONT_ROUND)));
