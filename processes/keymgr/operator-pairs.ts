// The pairs that certfile and certkey name, which come in any encoding and order.
import type { KeyObject, X509Certificate } from "node:crypto";
import { chainFrom, displayName, isIssuedBy, isSelfIssued, isValidNow } from "../../base/pki/chain.ts";
import { PkiFile } from "../../base/pki/file.ts";
import { certificatesIn, keysIn, type NamedBytes, type Pair, servableChain, supportedKey } from "./pairs.ts";

export interface OperatorPair extends Pair {
  warning?: string;
}

/** The leaf is the certificate that the key belongs to. An error names the file at fault. */
export function parseOperatorPair(cert: NamedBytes, secret: NamedBytes): OperatorPair {
  const [certFile, keyFile] = [new PkiFile(cert.name, cert.bytes), new PkiFile(secret.name, secret.bytes)];
  if (certFile.hasPrivateKey && !keyFile.hasPrivateKey && keyFile.has("certificate")) {
    const problem = certFile.has("certificate") ? "certkey names the wrong file" : "certfile and certkey are swapped";
    throw new Error(`${problem}: ${certFile.name} holds the private key, and ${keyFile.name} a certificate`);
  }
  // The key comes first, because the command that extracts it from a PKCS #12 archive extracts the certificates too.
  const keys = keysIn(keyFile);
  const certificates = certificatesIn(certFile).filter(
    (each, index, all) => all.findIndex(({ raw }) => raw.equals(each.raw)) === index,
  );
  const matches = keys.flatMap((key) =>
    certificates.filter((leaf) => leaf.checkPrivateKey(key)).map((leaf) => ({ leaf, key })),
  );
  // A renewal may have kept the key, and have been appended to the file.
  const match = (matches.length > 1 && matches.find(({ leaf }) => isValidNow(leaf))) || matches[0];
  if (!match) throw mismatch(keys, certificates, certFile, keyFile);
  const { leaf, key } = match;
  const others = certificates.filter((other) => other !== leaf && !other.checkPrivateKey(key));
  const issued = others.find((other) => !other.ca && isIssuedBy(other, leaf));
  if (issued && !leaf.subjectAltName) {
    throw new Error(
      `the key in ${keyFile.name} is that of the CA ${displayName(leaf.subject)}; name the key of ${displayName(issued.subject)}`,
    );
  }
  supportedKey(key, keyFile.name);
  const chain = chainFrom(leaf, others);
  return {
    chain: servableChain(chain, key, certFile.name),
    key,
    warning: warningOfUnused(certFile.name, chain, others),
  };
}

function mismatch(keys: KeyObject[], certificates: X509Certificate[], certFile: PkiFile, keyFile: PkiFile): Error {
  supportedKey(keys[0] as KeyObject, keyFile.name);
  const leaf = certificates.find(({ ca, subjectAltName }) => !ca || subjectAltName);
  const detail = leaf
    ? `which is for ${leaf.subjectAltName ?? displayName(leaf.subject)}`
    : `which has only CA certificates, such as ${displayName(certificates[0]?.subject)}`;
  return new Error(`the key in ${keyFile.name} does not match any certificate in ${certFile.name}, ${detail}`);
}

function warningOfUnused(fileName: string, chain: X509Certificate[], others: X509Certificate[]): string | undefined {
  const unused = others.filter((other) => !chain.includes(other));
  if (unused.length === 0) return undefined;
  const names = unused.slice(0, 3).map(({ subject }) => displayName(subject));
  const more = unused.length > names.length ? ` and ${unused.length - names.length} more` : "";
  const gap = chain.some(isSelfIssued) ? "" : `; the intermediate ${displayName(chain.at(-1)?.issuer)} may be missing`;
  return `${fileName} has certificates outside its chain, which are not served: ${names.join(", ")}${more}${gap}`;
}
