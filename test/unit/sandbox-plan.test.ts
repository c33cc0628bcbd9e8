import assert from "node:assert/strict";
import { test } from "node:test";
import { hubPolicy } from "../../policies/hub.ts";
import { policies } from "../../policies/roles.ts";
import { uplinkPolicy } from "../../policies/uplink.ts";
import { workerPolicy } from "../../policies/worker.ts";
import { planSandbox } from "../../sandbox/plan.ts";
import { load, withServer } from "../support/settings.ts";

function missingOn(landlockVersion, lines) {
  const host = { isRoot: true, canSwitchUser: true, canChroot: true, hasSeccomp: true, landlockVersion };
  const settings = load(withServer(lines));
  return planSandbox(settings, "worker", workerPolicy(settings), host).missing.map((line) => line.split(":")[0]);
}

test("an older Landlock is named only where no other layer covers for it", () => {
  const ownUser = "privsep worker {\nskip runas\n}";
  assert.deepEqual(missingOn(0, ""), ["Landlock"]);
  assert.deepEqual(missingOn(2, ""), []);
  assert.deepEqual(missingOn(2, ownUser), ["Landlock for truncation"]);
  assert.deepEqual(missingOn(3, ownUser), []);
  assert.deepEqual(missingOn(3, "pledge dns"), ["Landlock for TCP ports"]);
  assert.deepEqual(missingOn(4, "pledge dns"), []);
  assert.deepEqual(missingOn(5, "pledge proc"), ["Landlock for signals"]);
  assert.deepEqual(missingOn(6, "pledge proc"), []);
});

test("of all the children, only workers are dumpable", () => {
  const settings = load(withServer(""));
  const all = {
    ...Object.fromEntries(Object.entries(policies).map(([role, policyOf]) => [role, policyOf(settings)])),
    hub: hubPolicy([]),
    uplink: uplinkPolicy([{ host: "127.0.0.1", port: 1 }], "/store", []),
  };
  assert.deepEqual(
    Object.keys(all).filter((role) => all[role].dumpable),
    ["worker"],
  );
});
