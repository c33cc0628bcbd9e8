// Keymgr reads with this what the acme process sends, and the parent what operators name.
import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { itemsIn } from "../../base/pki/items.ts";
import { makeCertificate } from "../support/certificates.ts";
import { edits, fuzz, mutate } from "../support/fuzz.ts";
import { repository } from "../support/server.ts";

const { cert } = await makeCertificate();
const { raw } = new X509Certificate(cert);

test("a damaged DER file gives only parts of itself, and never throws", () =>
  fuzz(
    1000,
    fc.property(
      edits([
        [0x30, 0x80],
        [0, 0],
        [0x30, 0x84, 255, 255, 255, 255],
      ]),
      (changes) => {
        const bytes = mutate(Buffer.concat([raw, raw]), changes);
        const items = itemsIn(bytes);
        for (const { der } of items) assert.ok(bytes.includes(der()));
        if (changes.length === 0)
          assert.deepEqual(
            items.map(({ der }) => der()),
            [raw, raw],
          );
      },
    ),
  ));

test("nesting without end is no certificate", () => {
  assert.deepEqual(itemsIn(Buffer.alloc(1024 * 1024, "3080", "hex")), []);
});

test("nothing that the parent reads certificates with can parse a key", () => {
  const parsing = globSync("{processes/parent,base}/**/*.ts", { cwd: repository }).filter((path) =>
    /createPrivateKey|privateKeyFrom/.test(readFileSync(join(repository, path), "utf8")),
  );
  assert.deepEqual(parsing, ["base/pki/keys.ts"]);
});
