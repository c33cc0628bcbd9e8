import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { createSecureContext } from "node:tls";
import { failure } from "../../base/errors.ts";

/** A private key, and the certificates that go with it as PEM, leaf first. */
export interface Pair {
  chain: string;
  key: KeyObject;
}

export interface NamedBytes {
  name: string;
  bytes: Buffer;
}

const PEM_CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;
const CURVES = ["prime256v1", "secp384r1", "secp521r1"];
const MIN_RSA_BITS = 2048;

/** Throws an error that names the file at fault. */
export function parsePair(certFile: NamedBytes, keyFile: NamedBytes): Pair {
  const certificates = parseCertificates(certFile);
  const key = parseKey(keyFile);
  if (!certificates[0]?.checkPrivateKey(key)) {
    throw new Error(`the key in ${keyFile.name} does not match the first certificate in ${certFile.name}`);
  }
  // Written out anew, so that nothing else in the file, such as its key, can leave this process.
  const chain = certificates.join("");
  try {
    createSecureContext({ cert: chain, ca: chain });
  } catch (error) {
    throw failure(`OpenSSL will not serve ${certFile.name}`, error);
  }
  return { chain, key };
}

function parseCertificates({ name, bytes }: NamedBytes): X509Certificate[] {
  const text = bytes.toString("latin1");
  const blocks = text.match(PEM_CERTIFICATE) ?? [];
  if (blocks.length === 0) throw new Error(`${name} holds no PEM certificate`);
  if (blocks.length < text.split("BEGIN CERTIFICATE-").length - 1) throw new Error(`${name} is cut short`);
  try {
    return blocks.map((block) => new X509Certificate(block));
  } catch (error) {
    throw failure(`${name} holds a damaged certificate`, error);
  }
}

export function pemOf(key: KeyObject): string {
  return key.export({ type: "pkcs8", format: "pem" }).toString();
}

export function parseKey({ name, bytes }: NamedBytes): KeyObject {
  if (bytes.includes("ENCRYPTED")) throw new Error(`${name} has a passphrase; remove it with: openssl pkey -in FILE`);
  let key: KeyObject;
  try {
    key = createPrivateKey(bytes);
  } catch {
    throw new Error(`${name} holds no PEM private key`);
  }
  const { modulusLength = 0, namedCurve = "" } = key.asymmetricKeyDetails ?? {};
  if ((key.asymmetricKeyType === "rsa" && modulusLength >= MIN_RSA_BITS) || CURVES.includes(namedCurve)) return key;
  throw new Error(`the key in ${name} must be RSA of ${MIN_RSA_BITS} bits or more, P-256, P-384 or P-521`);
}
