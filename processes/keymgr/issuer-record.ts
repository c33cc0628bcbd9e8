// Which CA issued a name's certificate. It is not left to renewal.json, which operators remove to end a back-off.
import { X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import * as v from "valibot";
import { directoryOf } from "./managed-pairs.ts";
import { readStored, writeStored } from "./store.ts";

const record = v.object({ version: v.literal(1), provider: v.string(), fingerprint: v.string() });

const fileOf = (name: string): string => `${directoryOf(name)}/issuer.json`;
const fingerprintOf = (chain: string): string => new X509Certificate(chain).fingerprint256;

export function recordIssuer(name: string, chain: string, provider: string): void {
  const content: v.InferOutput<typeof record> = { version: 1, provider, fingerprint: fingerprintOf(chain) };
  writeStored(fileOf(name), `${JSON.stringify(content, undefined, 2)}\n`);
}

/** `known` is renewal.json's issuer, which is all that 0.1.0 wrote. It also stands in for an unusable record. */
export function issuerOf(name: string, chain: string, known: string | undefined): string | undefined {
  try {
    if (known !== undefined && !existsSync(fileOf(name))) recordIssuer(name, chain, known);
    const { provider, fingerprint } = v.parse(record, JSON.parse(readStored(fileOf(name)).bytes.toString()));
    // The operator may have put another certificate in its place.
    return fingerprint === fingerprintOf(chain) ? provider : known;
  } catch {
    return known;
  }
}
