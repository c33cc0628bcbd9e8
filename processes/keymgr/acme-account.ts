import { createHmac, createPublicKey, generateKeyPairSync, hash, type KeyObject, sign } from "node:crypto";
import { statSync } from "node:fs";
import type { Answer } from "../../ipc/messages.ts";
import { StoreEntry } from "../../settings/queries.ts";
import { type NamedBytes, parseKey, pemOf } from "./pairs.ts";
import { fillStored, readStored } from "./store.ts";

type Jws = Answer<"signRequest">;

const KEY_FILE = StoreEntry.accountKey;
const ALGORITHMS: Record<string, { alg: string; digest: string }> = {
  RSA: { alg: "RS256", digest: "sha256" },
  "P-256": { alg: "ES256", digest: "sha256" },
  "P-384": { alg: "ES384", digest: "sha384" },
  "P-521": { alg: "ES512", digest: "sha512" },
};

export interface ExternalAccount {
  keyId: string;
  secret: Buffer;
}

export function parseExternalSecret({ name, bytes }: NamedBytes): Buffer {
  const text = bytes.toString("latin1").trim();
  if (/^[\w+/-]{2,}={0,2}$/.test(text)) return Buffer.from(text, "base64url");
  throw new Error(`${name} must hold the secret alone, in base64url, as the provider gave it`);
}

/** The account's key, which is made on first use and never replaced. */
export class AcmeAccount {
  readonly #key: KeyObject;
  readonly #jwk: Record<string, unknown>;
  readonly #algorithm: { alg: string; digest: string };

  constructor() {
    if (!statSync(KEY_FILE, { throwIfNoEntry: false })?.size) {
      fillStored(KEY_FILE, pemOf(generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey));
    }
    this.#key = parseKey(readStored(KEY_FILE));
    // In the order that RFC 7638 wants for the thumbprint.
    const { crv, e, kty, n, x, y } = createPublicKey(this.#key).export({ format: "jwk" });
    this.#jwk = { crv, e, kty, n, x, y };
    this.#algorithm = ALGORITHMS[crv ?? "RSA"] as { alg: string; digest: string };
  }

  /** RFC 8555 §8.1. It proves control to this account and no other. */
  keyAuthorization(token: string): string {
    return `${token}.${hash("sha256", JSON.stringify(this.#jwk), "base64url")}`;
  }

  sign(url: string, nonce: string, account: string | undefined, payload: unknown): Jws {
    const { alg, digest } = this.#algorithm;
    const header = { alg, url, nonce, ...(account === undefined ? { jwk: this.#jwk } : { kid: account }) };
    return jws(header, payload, (input) => sign(digest, input, { key: this.#key, dsaEncoding: "ieee-p1363" }));
  }

  /** RFC 8555 §7.3.4. */
  binding(url: string, { keyId, secret }: ExternalAccount): Jws {
    const header = { alg: "HS256", url, kid: keyId };
    return jws(header, this.#jwk, (input) => createHmac("sha256", secret).update(input).digest());
  }
}

function jws(header: object, content: unknown, signatureOf: (input: Buffer) => Buffer): Jws {
  const encode = (value: unknown): string => Buffer.from(JSON.stringify(value) ?? "").toString("base64url");
  const parts = { protected: encode(header), payload: encode(content) };
  return { ...parts, signature: signatureOf(Buffer.from(`${parts.protected}.${parts.payload}`)).toString("base64url") };
}
