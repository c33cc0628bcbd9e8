// Mixed load on one server, first undisturbed and then through rounds of faults. docs/internals/testing.md has the method.
//
//   npm run soak -- --duration SECONDS
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { faults } from "./faults.ts";
import { Site } from "./site.ts";
import { Traffic } from "./traffic.ts";
import { descriptorCounts, expectDescriptors, expectFlat, measureMemory } from "./usage.ts";

const SHARES = { warmUp: 0.2, steady: 0.3, faults: 0.5 };
const LEAST_SLICES = 4;
/** The log disk is emptied between slices. */
const LONGEST_SLICE = 30_000;
/** Lines that say that something has died or thrown. */
const MISHAP = /restarting it|uncaught|broke the protocol|a connection failed|has been stuck|reload failed/;
const KILLED = /^(worker \d+ \(pid \d+\)|keymgr|acme) was killed by SIGKILL/;
const KILLS_IN_A_ROUND = 3;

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

  /** Resolves with the memory after each slice. */
  async function runUndisturbed(time, leastSlices) {
    const slices = Math.max(leastSlices, Math.ceil(time / LONGEST_SLICE));
    const samples = [];
    while (samples.length < slices) {
      await traffic.during(() => sleep(time / slices));
      samples.push(await measureMemory(server));
    }
    return samples;
  }

  await phase(t, "warm-up", async () => {
    await runUndisturbed(duration * SHARES.warmUp, 2);
    descriptors = descriptorCounts(server);
  });

  await phase(t, "memory and descriptors are flat while no process is replaced", async (steady) => {
    expectFlat(steady, await runUndisturbed(duration * SHARES.steady, LEAST_SLICES));
    await expectDescriptors(server, descriptors);
  });

  const afterRounds = [];
  for (const end = Date.now() + duration * SHARES.faults; Date.now() < end; ) {
    rounds++;
    for (const [name, fault] of Object.entries(faults)) {
      await phase(t, `round ${rounds}: ${name}`, async () => {
        await traffic.during(() => fault(site, traffic));
        await expectDescriptors(server, descriptors);
      });
    }
    afterRounds.push(await measureMemory(server));
  }

  // The parent alone lives through the faults, and their code is new to it in the first rounds.
  const skip = rounds < LEAST_SLICES && `needs ${LEAST_SLICES} rounds`;
  await t.test("the parent's memory is flat through the faults", { skip }, (flat) =>
    expectFlat(flat, afterRounds, ["parent"]),
  );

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
