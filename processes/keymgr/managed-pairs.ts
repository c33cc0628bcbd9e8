// The pairs that come by ACME, in Kore's layout. Two files cannot be replaced at once, so a new pair takes
// three steps, after each of which the chain matches one of the keys:
//   1. next-key.pem is written, before the order;  2. fullchain.pem is replaced;  3. next-key.pem becomes key.pem.
import { generateKeyPair, type KeyObject, X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { promisify } from "node:util";
import { codeOf } from "../../base/errors.ts";
import { contentStampOf } from "../../base/file-stamp.ts";
import type { AcmeSettings } from "../../settings/model.ts";
import { StoreEntry } from "../../settings/queries.ts";
import { type Pair, type ParsedPair, parseKey, parsePair, pemOf } from "./pairs.ts";
import { readStored, renameStored, statsOfStored, writeStored } from "./store.ts";

type KeyType = AcmeSettings["keyType"];

const generate = promisify(generateKeyPair);

/** A wildcard's star becomes an underscore, which no other name has and no shell expands. */
export const directoryOf = (name: string): string => `${StoreEntry.managed}/${name.replace("*", "_")}`;
const chainFile = (name: string): string => `${directoryOf(name)}/fullchain.pem`;
const keyFile = (name: string): string => `${directoryOf(name)}/key.pem`;
const nextKeyFile = (name: string): string => `${directoryOf(name)}/next-key.pem`;

/** Undefined if the name has had no certificate yet. Throws if it has one that cannot be served. */
export function openPair(name: string): Pair | undefined {
  if (!existsSync(chainFile(name))) return undefined;
  const { pair, isHalfReplaced } = readPair(name);
  if (!isFor(name, pair)) throw new Error(`${chainFile(name)} is not for this name`);
  try {
    if (isHalfReplaced) finishReplacing(name);
  } catch {
    // The pair serves all the same, and the next order reports a store that cannot be written.
  }
  return { chain: pair.chain, key: pair.key };
}

/** Another server may take steps 2 and 3 between two reads, and each can spoil one try. */
function readPair(name: string, tries: number = 3): { pair: ParsedPair; isHalfReplaced: boolean } {
  try {
    const isHalfReplaced = awaitsLastStep(name);
    const key = isHalfReplaced ? nextKeyFile(name) : keyFile(name);
    return { pair: parsePair(readStored(chainFile(name)), readStored(key)), isHalfReplaced };
  } catch (error) {
    if (tries === 1) throw error;
    return readPair(name, tries - 1);
  }
}

/** While this is defined and unchanged, so is the pair. */
export function stampOfPair(name: string): string | undefined {
  return contentStampOf([chainFile(name), keyFile(name)].map(statsOfStored));
}

/**
 * The key for the next certificate. It outlasts a restart, so that an order that was finalized is not wasted.
 * Making one takes time, so `beforeWriting` may throw to say that the name is no longer this server's to write.
 */
export async function prepareNextKey(name: string, type: KeyType, beforeWriting?: () => void): Promise<KeyObject> {
  const key = unusedKey(name, type) ?? (await makeKey(type));
  beforeWriting?.();
  if (awaitsLastStep(name)) finishReplacing(name);
  // Written even if it is there, to find out before the order whether the certificate can be.
  writeStored(nextKeyFile(name), pemOf(key));
  return key;
}

/** Throws unless the chain is valid for the name, and is for its next key. */
export function pairWithNextKey(name: string, chain: string): Pair {
  const pair = parsePair({ name: "the chain", bytes: Buffer.from(chain) }, readStored(nextKeyFile(name)));
  if (!isFor(name, pair)) throw new Error(`it is not for ${name}`);
  const expiry = pair.leaf.validToDate;
  if (expiry.getTime() <= Date.now()) throw new Error(`by this machine's clock it expired at ${expiry.toISOString()}`);
  return pair;
}

/** Takes a result of `pairWithNextKey`. */
export function replacePair(name: string, { chain }: Pair): void {
  writeStored(chainFile(name), chain);
  finishReplacing(name);
}

function finishReplacing(name: string): void {
  try {
    renameStored(nextKeyFile(name), keyFile(name));
  } catch (error) {
    // Another server that opened the pair has taken this step.
    if (codeOf(error) !== "ENOENT" || !matchesChain(name, keyFile(name))) throw error;
  }
}

function awaitsLastStep(name: string): boolean {
  return existsSync(nextKeyFile(name)) && matchesChain(name, nextKeyFile(name));
}

function matchesChain(name: string, key: string): boolean {
  try {
    const leaf = new X509Certificate(readStored(chainFile(name)).bytes);
    return leaf.checkPrivateKey(parseKey(readStored(key)));
  } catch {
    return false;
  }
}

function isFor(name: string, { leaf }: ParsedPair): boolean {
  return leaf.checkHost(name, { subject: "never" }) !== undefined;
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
