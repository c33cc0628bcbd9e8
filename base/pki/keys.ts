// Unlike the rest of this folder, this parses private keys. The parent must not import it.
import { createPrivateKey, type KeyObject } from "node:crypto";

/** Undefined unless the bytes are a key in PKCS #8, PKCS #1 or SEC 1. A PEM label may name the wrong one. */
export function privateKeyFrom(der: Buffer): KeyObject | undefined {
  for (const type of ["pkcs8", "pkcs1", "sec1"] as const) {
    try {
      return createPrivateKey({ key: der, format: "der", type });
    } catch {
      // It may be of the next type.
    }
  }
  return undefined;
}
