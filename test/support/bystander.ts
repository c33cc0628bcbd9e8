// An ordinary client that has to be served, in bounded memory, while another misbehaves.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { applyLoad } from "./client.ts";
import { memoryOf } from "./processes.ts";
import { until } from "./wait.ts";

const MIB = 1024 * 1024;
const RESET_PEAK = "5";

/**
 * Runs `action` against a server with one worker and a route /hello, and resolves with its result. The worker's peak
 * memory may rise by `mebibytes`. The other options are those of the bystander's requests.
 */
export async function withBystander(t, server, action, { mebibytes = 64, ...options } = {}) {
  const [worker] = server.children("worker");
  writeFileSync(`/proc/${worker}/clear_refs`, RESET_PEAK);
  const before = memoryOf(worker);
  const stop = applyLoad(1, async () => {
    assert.equal((await server.request("/hello", options)).text, "hello");
    await sleep(50);
  });
  const isServed = () => {
    const count = stop.results.length;
    return until(() => stop.results.length > count || stop.failures.length > 0, "an ordinary client to be served");
  };
  let result;
  try {
    await isServed();
    result = await action(isServed);
    await isServed();
  } finally {
    await stop();
  }
  assert.deepEqual(stop.failures, []);
  assert.deepEqual(server.children("worker"), [worker]);
  const growth = (memoryOf(worker, "VmHWM") - before) / MIB;
  t.diagnostic(`the worker's peak rose by ${growth.toFixed(0)} MiB`);
  assert.ok(growth < mebibytes, `the worker grew by ${growth} MiB`);
  return result;
}
