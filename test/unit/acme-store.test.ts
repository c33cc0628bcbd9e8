import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { describe, test } from "node:test";
import { selfSignedCertificate } from "../../base/pki/x509.ts";
import { AcmeAccount } from "../../processes/keymgr/acme-account.ts";
import { openPair, pairWithNextKey, prepareNextKey, replacePair } from "../../processes/keymgr/managed-pairs.ts";
import { makeDirectory } from "../support/server.ts";

const NAME = "a.test";
const CHANGES = ["mkdirSync", "writeFileSync", "renameSync", "rmSync", "fsyncSync", "truncateSync"];

const chainFor = (key, until = Date.now() + 86_400_000) =>
  selfSignedCertificate(key, [NAME], new Date(0), new Date(until));

async function renew(onIssued = () => {}) {
  const chain = chainFor(await prepareNextKey(NAME, "p256"));
  onIssued(chain);
  replacePair(NAME, pairWithNextKey(NAME, chain));
}

/**
 * Runs `action` with change number `at` to the file system failing, half done if it is a write. After a kill,
 * so do all later ones. Resolves with whether there were that many.
 */
async function interrupted(at, isKill, action) {
  const real = { ...fs };
  let count = 0;
  for (const name of CHANGES) {
    fs[name] = (...args) => {
      const index = count++;
      if (index < at || (index > at && !isKill)) return real[name](...args);
      if (index === at && name === "writeFileSync") real[name](args[0], args[1].slice(0, 100), args[2]);
      throw Object.assign(new Error("no space left"), { code: "ENOSPC" });
    };
  }
  syncBuiltinESMExports();
  try {
    await action();
  } catch (error) {
    assert.equal(error.code, "ENOSPC");
  } finally {
    for (const name of CHANGES) fs[name] = real[name];
    syncBuiltinESMExports();
  }
  return count > at;
}

for (const [mishap, isKill] of Object.entries({ "a kill": true, "a full disk": false })) {
  describe(`after ${mishap} at any step`, () => {
    for (const hasOld of [true, false]) {
      test(`of ${hasOld ? "a renewal, the old" : "a first order, no"} pair or the new one opens`, async () => {
        const outcomes = new Set();
        for (let at = 0, wasHit = true; wasHit; at++) {
          process.chdir(makeDirectory());
          if (hasOld) await renew();
          const old = openPair(NAME)?.chain;
          let issued;
          wasHit = await interrupted(at, isKill, () => renew((chain) => (issued = chain)));

          const opened = openPair(NAME)?.chain;
          assert.ok(opened === old || (issued && opened === issued), `step ${at}`);
          if (wasHit) outcomes.add(opened === old);
          assert.ok(!opened || opened === old || !fs.existsSync(`certificates/${NAME}/next-key.pem`));
          // What the CA has issued is not lost, and the store is fit for the next renewal.
          if (issued && opened === old) replacePair(NAME, pairWithNextKey(NAME, issued));
          await renew();
          assert.notEqual(openPair(NAME).chain, opened);
        }
        assert.equal(outcomes.size, 2);
      });
    }

    test("of a renewal that follows a half-finished one, a pair still opens", async () => {
      for (let at = 0, wasHit = true; wasHit; at++) {
        process.chdir(makeDirectory());
        await renew();
        const key = await prepareNextKey(NAME, "p256");
        const chains = [chainFor(key)];
        fs.writeFileSync(`certificates/${NAME}/fullchain.pem`, chains[0]);
        wasHit = await interrupted(at, isKill, () => renew((chain) => chains.push(chain)));
        assert.ok(chains.includes(openPair(NAME).chain), `step ${at}`);
      }
    });
  });
}

test("the next key is kept until it is used or its type changes", async () => {
  process.chdir(makeDirectory());
  const first = await prepareNextKey(NAME, "p256");
  assert.ok(first.equals(await prepareNextKey(NAME, "p256")));
  assert.equal(createPublicKey(await prepareNextKey(NAME, "rsa")).asymmetricKeyType, "rsa");
});

test("a chain that has expired is refused", async () => {
  process.chdir(makeDirectory());
  const chain = chainFor(await prepareNextKey(NAME, "p256"), Date.now() - 1000);
  assert.throws(() => pairWithNextKey(NAME, chain), /expired/);
});

test("an account key that a full disk cut short is made again, and a damaged one is never replaced", async () => {
  process.chdir(makeDirectory());
  assert.ok(await interrupted(0, false, () => new AcmeAccount()));
  assert.equal(new AcmeAccount().keyAuthorization("t"), new AcmeAccount().keyAuthorization("t"));
  fs.writeFileSync("account-key.pem", "damaged");
  assert.throws(() => new AcmeAccount(), /account-key.pem holds no PEM private key/);
  assert.equal(fs.readFileSync("account-key.pem", "utf8"), "damaged");
});
