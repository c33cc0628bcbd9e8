import type { KeyObject, X509Certificate } from "node:crypto";
import { createSecureContext } from "node:tls";
import { failure } from "../../base/errors.ts";
import { PkiFile } from "../../base/pki/file.ts";
import { privateKeyFrom } from "../../base/pki/keys.ts";

/** A private key, and the certificates that go with it as PEM, leaf first. */
export interface Pair {
  chain: string;
  key: KeyObject;
}

export interface ParsedPair extends Pair {
  leaf: X509Certificate;
}

export interface NamedBytes {
  name: string;
  bytes: Buffer;
}

const CURVES = ["prime256v1", "secp384r1", "secp521r1"];
const MIN_RSA_BITS = 2048;

/** Asking OpenSSL costs more than all else about a pair, and its answer is the same for chains of one kind. */
const servableKinds = new Set<string>();

/** For the store, where a chain is leaf first and is served as the CA sent it. An error names the file at fault. */
export function parsePair(certFile: NamedBytes, keyFile: NamedBytes): ParsedPair {
  const certificates = certificatesIn(new PkiFile(certFile.name, certFile.bytes));
  const key = parseKey(keyFile);
  if (!certificates[0]?.checkPrivateKey(key)) {
    throw new Error(`the key in ${keyFile.name} does not match the first certificate in ${certFile.name}`);
  }
  return { chain: servableChain(certificates, key, certFile.name), key, leaf: certificates[0] };
}

export function parseKey({ name, bytes }: NamedBytes): KeyObject {
  return supportedKey(keysIn(new PkiFile(name, bytes))[0] as KeyObject, name);
}

export function certificatesIn(file: PkiFile): X509Certificate[] {
  return file.all("certificate").map((item) => file.parseCertificate(item));
}

/** Returns at least one, or throws. */
export function keysIn(file: PkiFile): KeyObject[] {
  const keys = file.all("privateKey").flatMap((item) => privateKeyFrom(item.der()) ?? []);
  if (keys.length === 0) throw new Error(`${file.name} holds a damaged private key`);
  return keys;
}

export function supportedKey(key: KeyObject, fileName: string): KeyObject {
  const { modulusLength = 0, namedCurve = "" } = key.asymmetricKeyDetails ?? {};
  if ((key.asymmetricKeyType === "rsa" && modulusLength >= MIN_RSA_BITS) || CURVES.includes(namedCurve)) return key;
  const type =
    namedCurve || `${key.asymmetricKeyType?.toUpperCase()}${modulusLength ? ` of ${modulusLength} bits` : ""}`;
  throw new Error(
    `the key in ${fileName} must be RSA of ${MIN_RSA_BITS} bits or more, P-256, P-384 or P-521, but is ${type}; get a certificate for a new key`,
  );
}

/** Written out anew, so that nothing else in the file, such as its key, can leave this process. */
export function servableChain(certificates: readonly X509Certificate[], key: KeyObject, fileName: string): string {
  const chain = certificates.join("");
  const kind = certificates.map((each, index) => (index === 0 ? strengthOf(each, key) : each.fingerprint256)).join();
  if (servableKinds.has(kind)) return chain;
  try {
    createSecureContext({ cert: chain, ca: chain });
  } catch (error) {
    throw failure(`OpenSSL will not serve ${fileName}`, error);
  }
  servableKinds.add(kind);
  return chain;
}

/** All that OpenSSL judges a leaf by. One whose signature is not plainly SHA-2 is like no other. */
function strengthOf(leaf: X509Certificate, key: KeyObject): string {
  const { asymmetricKeyType, asymmetricKeyDetails: { modulusLength, namedCurve } = {} } = key;
  const isPlain = /sha(256|384|512)/i.test(leaf.signatureAlgorithm ?? "");
  return isPlain
    ? `${asymmetricKeyType} ${modulusLength ?? namedCurve} ${leaf.signatureAlgorithmOid}`
    : leaf.fingerprint256;
}

export function pemOf(key: KeyObject): string {
  return key.export({ type: "pkcs8", format: "pem" }).toString();
}
