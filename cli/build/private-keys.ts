import { createPrivateKey } from "node:crypto";

/** A label alone is not a key: parsers and manuals have those. The body may be inside a string literal. */
const ARMOURED = /PRIVATE KEY(?: BLOCK)?-----(?:(?!-----).){0,400}?[A-Za-z0-9+/]{40}/s;
const KEY_STORE = /\.(p12|pfx|jks|ppk)$/i;
const DER_SEQUENCE = 0x30;
const LONGEST_DER_KEY = 16 * 1024;

/** Recognises PEM, OpenSSH, PGP, DER and JWK by content, and key stores by name. */
export function holdsPrivateKey(name: string, content: Buffer): boolean {
  if (KEY_STORE.test(name)) return true;
  if (content.includes("PRIVATE KEY") && ARMOURED.test(content.toString("latin1"))) return true;
  if (content.includes('"kty"') && /"d"\s*:\s*"[\w-]{40}/.test(content.toString("latin1"))) return true;
  return content[0] === DER_SEQUENCE && content.length <= LONGEST_DER_KEY && isDerKey(content);
}

function isDerKey(key: Buffer): boolean {
  return (["pkcs8", "pkcs1", "sec1"] as const).some((type) => {
    try {
      return Boolean(createPrivateKey({ key, format: "der", type }));
    } catch (error) {
      return (error as { code?: string }).code === "ERR_MISSING_PASSPHRASE";
    }
  });
}
