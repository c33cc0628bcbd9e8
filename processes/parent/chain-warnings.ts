import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { getCACertificates } from "node:tls";
import { log } from "../../base/log.ts";
import { displayName, isSelfIssued, isValidNow } from "../../base/pki/chain.ts";
import { childrenOf, elementsIn, Tag } from "../../base/pki/der.ts";
import { itemsIn } from "../../base/pki/items.ts";
import { noticeAt } from "../../settings/errors.ts";
import type { LocatedPath } from "../../settings/model.ts";

const SERVER_PURPOSES = ["1.3.6.1.5.5.7.3.1", "2.5.29.37.0"];

/** Warns of what clients will reject in a certfile that can be served. It lives for one load, and repeats nothing. */
export class ChainWarnings {
  readonly #logged = new Set<string>();
  #knownRoots?: Set<string>;

  check(file: LocatedPath, pattern: string, chain: string): void {
    const [leaf, ...issuers] = itemsIn(Buffer.from(chain)).map((item) => new X509Certificate(item.der()));
    for (const problem of leaf ? this.#problems(pattern, leaf, issuers) : []) {
      const warning = `${file.path} ${problem}`;
      if (!this.#logged.has(warning)) log.warn(noticeAt(file.at, warning));
      this.#logged.add(warning);
    }
  }

  *#problems(pattern: string, leaf: X509Certificate, issuers: X509Certificate[]): Generator<string> {
    // Only for a leaf that stands alone. Further up, a missing intermediate looks just like a private root.
    if (issuers.length === 0 && !isSelfIssued(leaf) && !this.#isKnownRoot(leaf.issuer)) {
      const url = /^CA Issuers - URI:(http[!-~]+)$/m.exec(leaf.infoAccess ?? "")?.[1];
      yield `is missing the intermediate certificate ${displayName(leaf.issuer)}, so clients that lack it will fail; append it${url ? ` from ${url}` : ""}`;
    }
    for (const issuer of issuers.filter((each) => !isValidNow(each))) {
      const period = `${issuer.validFromDate.toISOString()} to ${issuer.validToDate.toISOString()}`;
      yield `has the CA certificate ${displayName(issuer.subject)}, which is valid only from ${period}`;
    }
    for (const { subject } of [leaf, ...issuers].filter(hasWeakSignature)) {
      yield `has the certificate ${displayName(subject)}, whose SHA-1 or MD5 signature clients reject`;
    }
    if (leaf.validFromDate.getTime() > Date.now()) yield `is not valid until ${leaf.validFromDate.toISOString()}`;
    // Node calls the extended key usage keyUsage.
    if (leaf.keyUsage && !leaf.keyUsage.some((purpose) => SERVER_PURPOSES.includes(purpose))) {
      yield "is not for servers: its extended key usage lacks serverAuth";
    }
    if (hasExplicitCurve(leaf)) yield "spells out its key's curve in place of naming it, which clients reject";
    if (!leaf.subjectAltName) yield "has no subjectAltName, so browsers will reject it";
    else if (!mayCover(leaf, pattern)) yield `is for ${leaf.subjectAltName}, and does not cover ${pattern}`;
  }

  #isKnownRoot(name: string): boolean {
    this.#knownRoots ??= new Set(
      [...getCACertificates("default"), ...getCACertificates("system")].map((pem) => new X509Certificate(pem).subject),
    );
    return this.#knownRoots.has(name);
  }
}

/** A glob's names are known only at the handshake, where workers check them. */
function mayCover(leaf: X509Certificate, pattern: string): boolean {
  if (!/^[\w.:-]+$/.test(pattern)) return true;
  return (isIP(pattern) ? leaf.checkIP(pattern) : leaf.checkHost(pattern, { subject: "never" })) !== undefined;
}

function hasWeakSignature(certificate: X509Certificate): boolean {
  return !isSelfIssued(certificate) && /sha1|md5/i.test(certificate.signatureAlgorithm ?? "");
}

/** RFC 5480 §2.1.1 allows only a curve's identifier as the parameter of the key's algorithm. */
function hasExplicitCurve({ publicKey }: X509Certificate): boolean {
  const [algorithm] = childrenOf(elementsIn(publicKey.export({ type: "spki", format: "der" }))[0]);
  return publicKey.asymmetricKeyType === "ec" && childrenOf(algorithm)[1]?.tag !== Tag.oid;
}
