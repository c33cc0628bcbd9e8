import assert from "node:assert/strict";
import { test } from "node:test";
import { hubPolicy } from "../../policies/hub.ts";
import { policies } from "../../policies/roles.ts";
import { uplinkPolicy } from "../../policies/uplink.ts";
import { workerPolicy } from "../../policies/worker.ts";
import { rulesOf } from "../../sandbox/filter.ts";
import { heldToPeers, planAppSandbox, planSandbox } from "../../sandbox/plan.ts";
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

test("apps that keep the parent's user need Landlock's scopes", () => {
  const missing = (landlockVersion, lines) => {
    const host = { isRoot: true, canSwitchUser: true, hasSeccomp: true, landlockVersion };
    const settings = load(withServer(lines));
    const policy = { ...workerPolicy(settings), runtime: process.execPath };
    const plan = planAppSandbox(settings, { name: "shop", directory: { path: "/shop" } }, { uid: 1 }, policy, host);
    return plan.missing.map((line) => line.split(":")[0]);
  };
  const ownUser = "privsep worker {\nskip runas\n}";
  assert.deepEqual([missing(5, ""), missing(5, ownUser), missing(6, ownUser)], [[], ["Landlock for signals"], []]);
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

test("without Landlock's ports, only what egress cannot hold lacks that layer", () => {
  const ports = ["Landlock for TCP ports"];
  assert.deepEqual(missingOn(2, "outbound 127.0.0.1 5432"), ports);
  assert.deepEqual(missingOn(2, "outbound 127.0.0.1 5432\noutbound_strict yes"), []);
  assert.deepEqual(missingOn(2, "outbound 127.0.0.1 5432\noutbound_strict yes\npledge unix"), ports);
  // No kernel limits the ports of the first, and the second has no TCP socket.
  assert.deepEqual(missingOn(2, "outbound 127.0.0.1 5432\npledge inet"), []);
  assert.deepEqual(missingOn(2, "outbound unix:/run/db"), []);
});

test("without Landlock's ports, Redoubt's own clients cannot connect by themselves, unless they need datagrams", () => {
  const uplink = uplinkPolicy([{ host: "front.test", port: 1 }], "/store", []);
  const connects = (policy, landlockVersion) =>
    rulesOf(heldToPeers(policy, { landlockVersion })).some(({ syscall, errno }) => syscall === "connect" && !errno);
  assert.deepEqual([connects(uplink, 3), connects(uplink, 4)], [false, true]);
  assert.equal(connects(policies.acme(load(withServer(""))), 3), false);
  const withDns = { ...uplink, promises: [...uplink.promises, "dns"] };
  assert.equal(heldToPeers(withDns, { landlockVersion: 3 }), withDns);
});
