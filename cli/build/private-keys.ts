import { createPrivateKey } from "node:crypto";
import { type Item, itemsIn } from "../../base/pki/items.ts";
import { privateKeyFrom } from "../../base/pki/keys.ts";

/** A label alone is not a key: parsers and manuals have those. The body may be inside a string literal. */
const ARMOURED = /PRIVATE KEY(?: BLOCK)?-----(?:(?!-----).){0,400}?[A-Za-z0-9+/]{40}/s;
const KEY_STORE = /\.(p12|pfx|jks|ppk)$/i;
const LONGEST_KEY_FILE = 64 * 1024;

/** Recognises PEM, OpenSSH, PGP, JWK and every form that certkey takes by content, and key stores by name. */
export function holdsPrivateKey(name: string, content: Buffer): boolean {
  if (KEY_STORE.test(name)) return true;
  if (content.includes("PRIVATE KEY") && ARMOURED.test(content.toString("latin1"))) return true;
  if (content.includes('"kty"') && /"d"\s*:\s*"[\w-]{40}/.test(content.toString("latin1"))) return true;
  return content.length <= LONGEST_KEY_FILE && itemsIn(content).some(isKey);
}

function isKey({ kind, der }: Item): boolean {
  if (kind === "privateKey") return privateKeyFrom(der()) !== undefined;
  if (kind !== "encryptedKey") return false;
  try {
    return Boolean(createPrivateKey({ key: der(), format: "der", type: "pkcs8" }));
  } catch (error) {
    return (error as { code?: string }).code === "ERR_MISSING_PASSPHRASE";
  }
}
