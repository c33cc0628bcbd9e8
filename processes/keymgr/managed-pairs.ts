// The pairs that come by ACME, in Kore's layout. Two files cannot be replaced at once, so a new pair takes
// three steps, after each of which the chain matches one of the keys:
//   1. next-key.pem is written, before the order;  2. fullchain.pem is replaced;  3. next-key.pem becomes key.pem.
import { generateKeyPair, type KeyObject, X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { promisify } from "node:util";
import type { AcmeSettings } from "../../settings/model.ts";
import { StoreEntry } from "../../settings/queries.ts";
import { type Pair, parseKey, parsePair, pemOf } from "./pairs.ts";
import { readStored, renameStored, writeStored } from "./store.ts";

type KeyType = AcmeSettings["keyType"];

const generate = promisify(generateKeyPair);

export const directoryOf = (name: string): string => `${StoreEntry.managed}/${name}`;
const chainFile = (name: string): string => `${directoryOf(name)}/fullchain.pem`;
const keyFile = (name: string): string => `${directoryOf(name)}/key.pem`;
const nextKeyFile = (name: string): string => `${directoryOf(name)}/next-key.pem`;

/** Undefined if the name has had no certificate yet. Throws if it has one that cannot be served. */
export function openPair(name: string): Pair | undefined {
  if (!existsSync(chainFile(name))) return undefined;
  const isHalfReplaced = awaitsLastStep(name);
  const pair = parsePair(readStored(chainFile(name)), readStored(isHalfReplaced ? nextKeyFile(name) : keyFile(name)));
  if (!isFor(name, pair)) throw new Error(`${chainFile(name)} is not for this name`);
  try {
    if (isHalfReplaced) finishReplacing(name);
  } catch {
    // The pair serves all the same, and the next order reports a store that cannot be written.
  }
  return pair;
}

/** The key for the next certificate. It outlasts a restart, so that an order that was finalized is not wasted. */
export async function prepareNextKey(name: string, type: KeyType): Promise<KeyObject> {
  const key = unusedKey(name, type) ?? (await makeKey(type));
  if (awaitsLastStep(name)) finishReplacing(name);
  // Written even if it is there, to find out before the order whether the certificate can be.
  writeStored(nextKeyFile(name), pemOf(key));
  return key;
}

/** Throws unless the chain is valid for the name, and is for its next key. */
export function pairWithNextKey(name: string, chain: string): Pair {
  const pair = parsePair({ name: "the chain", bytes: Buffer.from(chain) }, readStored(nextKeyFile(name)));
  if (!isFor(name, pair)) throw new Error(`it is not for ${name}`);
  const expiry = new X509Certificate(pair.chain).validToDate;
  if (expiry.getTime() <= Date.now()) throw new Error(`by this machine's clock it expired at ${expiry.toISOString()}`);
  return pair;
}

/** Takes a result of `pairWithNextKey`. */
export function replacePair(name: string, { chain }: Pair): void {
  writeStored(chainFile(name), chain);
  finishReplacing(name);
}

function finishReplacing(name: string): void {
  renameStored(nextKeyFile(name), keyFile(name));
}

function awaitsLastStep(name: string): boolean {
  try {
    const leaf = new X509Certificate(readStored(chainFile(name)).bytes);
    return leaf.checkPrivateKey(parseKey(readStored(nextKeyFile(name))));
  } catch {
    return false;
  }
}

function isFor(name: string, { chain }: Pair): boolean {
  return new X509Certificate(chain).checkHost(name, { subject: "never" }) !== undefined;
}

function unusedKey(name: string, type: KeyType): KeyObject | undefined {
  try {
    const key = parseKey(readStored(nextKeyFile(name)));
    return (key.asymmetricKeyType === "rsa") === (type === "rsa") && !awaitsLastStep(name) ? key : undefined;
  } catch {
    return undefined;
  }
}

/** On another thread, because handshakes would wait for an RSA key. */
async function makeKey(type: KeyType): Promise<KeyObject> {
  const made = type === "rsa" ? generate("rsa", { modulusLength: 2048 }) : generate("ec", { namedCurve: "P-256" });
  return (await made).privateKey;
}
