import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import { getCACertificates } from "node:tls";
import { log } from "../../base/log.ts";
import { certificateFrom } from "../../base/pki/certificate-cache.ts";
import { displayName, isSelfIssued, isValidNow } from "../../base/pki/chain.ts";
import { childrenOf, elementsIn, Tag } from "../../base/pki/der.ts";
import { noticeAt, quoted } from "../../settings/errors.ts";
import type { Domain } from "../../settings/model.ts";
import { domainId } from "../../settings/queries.ts";

const SERVER_PURPOSES = ["1.3.6.1.5.5.7.3.1", "2.5.29.37.0"];
const EC_PUBLIC_KEY = "2a8648ce3d0201";
/** Parsing a chain takes about 0.1 ms. Beyond these, the warnings of a load follow once its workers serve. */
const CHAINS_PER_TURN = 100;

interface Findings {
  chain: string;
  expiry: Date;
  problems: string[];
  /** When one of the certificates next becomes valid or expires. */
  until: number;
}

/** Takes a chain as keymgr writes it. */
function certificatesOf(chain: string): X509Certificate[] {
  return chain.split(/(?=-----BEGIN )/).map((pem) => certificateFrom(Buffer.from(pem.replace(/-.*-/g, ""), "base64")));
}

/** Warns of what clients will reject in a chain that can be served. It looks at a domain's chain only once. */
export class ChainWarnings {
  #findings = new Map<string, Findings>();
  #earlier = new Map<string, Findings>();
  readonly #logged = new Set<string>();
  #knownRoots?: Set<string>;
  #examined = 0;
  #postponed: [Domain, chain: string][] = [];

  /** Within one load nothing is repeated. What the last one did not look at is forgotten. */
  beginLoad(): void {
    this.#logged.clear();
    this.#earlier = this.#findings;
    this.#findings = new Map();
    this.#examined = 0;
    this.#postponed = [];
  }

  /** Checks the chains that `check` has put off, and lets other work in between. */
  async finishLoad(): Promise<void> {
    while (this.#postponed.length > 0) {
      await nextTurn();
      this.#examined = 0;
      for (const [domain, chain] of this.#postponed.splice(0, CHAINS_PER_TURN)) this.check(domain, chain);
    }
  }

  check(domain: Domain, chain: string): void {
    const { pattern, acme, certFile } = domain;
    const file = acme ? undefined : certFile;
    const id = `${domainId(domain)} ${file !== undefined}`;
    const known = this.#earlier.get(id);
    const isKnown = known?.chain === chain && Date.now() < known.until;
    if (!isKnown && ++this.#examined > CHAINS_PER_TURN) return void this.#postponed.push([domain, chain]);
    const findings = isKnown ? known : this.#examine(chain, file && pattern);
    this.#findings.set(id, findings);
    if (findings.expiry.getTime() < Date.now())
      log.warn(`the certificate of ${quoted(pattern)} expired at ${findings.expiry.toISOString()}`);
    if (!file) return;
    for (const problem of findings.problems) {
      const warning = `${file.path} ${problem}`;
      if (!this.#logged.has(warning)) log.warn(noticeAt(file.at, warning));
      this.#logged.add(warning);
    }
  }

  /** Whether `chain` looks like a file that was cut between two certificates: it ends sooner than `old`, at no root. */
  isCutShort(chain: string, old: string): boolean {
    if (chain === old) return false;
    const certificates = certificatesOf(chain);
    const last = certificates.at(-1) as X509Certificate;
    const isShorter = certificates.length < certificatesOf(old).filter((each) => !isSelfIssued(each)).length;
    return isShorter && !isSelfIssued(last) && !this.#isKnownRoot(last.issuer);
  }

  /** Without a pattern, the chain is keymgr's own, and only its expiry matters. */
  #examine(chain: string, pattern: string | undefined): Findings {
    const certificates = certificatesOf(chain);
    const [leaf, ...issuers] = certificates as [X509Certificate];
    const times = certificates.flatMap(({ validFromDate, validToDate }) => [+validFromDate, +validToDate]);
    return {
      chain,
      expiry: leaf.validToDate,
      problems: pattern === undefined ? [] : [...this.#problems(pattern, leaf, issuers)],
      until: Math.min(...times.filter((time) => time > Date.now())),
    };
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
function hasExplicitCurve({ raw }: X509Certificate): boolean {
  const signed = childrenOf(childrenOf(elementsIn(raw)[0])[0]);
  // RFC 5280 §4.1: it follows the signature's algorithm, the issuer, the validity and the subject.
  const keyInfo = signed.filter(({ tag }) => tag === Tag.sequence)[4];
  const [algorithm, parameter] = childrenOf(childrenOf(keyInfo)[0]);
  return algorithm?.content.toString("hex") === EC_PUBLIC_KEY && parameter?.tag !== Tag.oid;
}
