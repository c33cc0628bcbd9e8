import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { OrderSlots } from "../../processes/acme/order-slots.ts";
import { Keyring } from "../../processes/keymgr/keyring.ts";
import { beginChallenge, ChallengeProofs, endChallenge } from "../../processes/keymgr/pending-challenges.ts";
import { CertificateWatcher } from "../../processes/parent/certificate-watcher.ts";
import { makeDirectory, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

test("32 names are ordered at once, and one that fails makes room too", async () => {
  const slots = new OrderSlots();
  const started = [];
  for (let count = 0; count < 40; count++) {
    slots.run(() => new Promise((resolve, reject) => started.push({ resolve, reject }))).catch(() => {});
  }
  await nextTurn();
  assert.equal(started.length, 32);
  started[0].resolve();
  started[1].reject(new Error("refused"));
  await nextTurn();
  assert.equal(started.length, 34);
});

test("a challenge is answered in its own way alone, until it is replaced, ended or four hours old", async (t) => {
  process.chdir(makeDirectory());
  const proofs = new ChallengeProofs(new Keyring());
  beginChallenge("a.test", "http-01", "first", "first.account");
  assert.deepEqual(
    [await proofs.responseTo("first"), await proofs.certificateFor("a.test")],
    ["first.account", undefined],
  );
  beginChallenge("a.test", "tls-alpn-01", "second", "second.account");
  assert.deepEqual([await proofs.responseTo("first"), await proofs.responseTo("second")], [undefined, undefined]);
  assert.ok(await proofs.certificateFor("a.test"));
  endChallenge("a.test");
  assert.equal(await proofs.certificateFor("a.test"), undefined);

  beginChallenge("a.test", "http-01", "third", "third.account");
  t.mock.timers.enable({ apis: ["Date"], now: Date.now() + 4 * 3_600_000 + 1 });
  assert.equal(await proofs.responseTo("third"), undefined);
});

test("the watch gets round to the last of more files than it looks at in a second", async (t) => {
  const directory = makeDirectory();
  const domains = Array.from({ length: 2001 }, (_, index) => ({
    server: "main",
    certFile: { path: `${directory}/${index}.pem` },
  }));
  const watcher = new CertificateWatcher({ servers: [{ name: "main", tls: true }], domains });
  t.after(() => watcher.stop());
  let changes = 0;
  watcher.start(() => changes++);
  writeFiles(directory, { "2000.pem": "new" });
  assert.equal(watcher.isAtRest(domains[2000]), false);
  await until(() => changes > 0, "the change");
  assert.ok(watcher.isAtRest(domains[2000]));
});
