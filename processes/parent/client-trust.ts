// Reads the CAs and CRLs that peers are verified against. OpenSSL would take a damaged CA file in silence.
import { X509Certificate } from "node:crypto";
import { createSecureContext } from "node:tls";
import { failure, messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { isSelfIssued } from "../../base/pki/chain.ts";
import { childrenOf, type Element, elementsIn, Tag } from "../../base/pki/der.ts";
import { PkiFile } from "../../base/pki/file.ts";
import { type Item, isTime, toPem } from "../../base/pki/items.ts";
import { noticeAt, quoted, SettingsError } from "../../settings/errors.ts";
import type { LocatedPath, Settings } from "../../settings/model.ts";
import { readPublicFile } from "./operator-files.ts";

/** The identifiers of extended key usages, in DER. */
const PURPOSES = { serverAuth: "2b06010505070301", clientAuth: "2b06010505070302" };
const ANY_PURPOSE = "551d2500";

type Purpose = keyof typeof PURPOSES;

export function readClientTrust({ ca, crl }: { ca: LocatedPath; crl?: LocatedPath }): {
  clientCa: string[];
  crl?: string[];
} {
  const caFile = open(ca);
  const crlFile = crl && open(crl);
  if (!caFile.has("certificate") && caFile.has("crl") && crlFile?.has("certificate")) {
    throw new SettingsError(ca.at, "the two files of client_verify are swapped: the CA comes first, and then the CRL");
  }
  return { clientCa: authoritiesIn(caFile, ca, "clientAuth"), crl: crl && crlFile && crlsIn(crlFile, crl) };
}

/** Adds what upstreams and databases are verified against to the settings, because workers may be unable to read it. */
export function readPeerTrust({ proxy, pgsql }: Settings): void {
  for (const peer of [proxy, ...pgsql.databases]) if (peer.ca) peer.trusted = readCertificates(peer.ca);
}

/** The CAs that servers are verified against, as PEM. */
export function readCertificates(file: LocatedPath): string[] {
  return authoritiesIn(open(file), file, "serverAuth");
}

function open(file: LocatedPath): PkiFile {
  return new PkiFile(file.path, Buffer.from(readPublicFile(file), "latin1"), quoted(file.path));
}

function authoritiesIn(file: PkiFile, { at }: LocatedPath, purpose: Purpose): string[] {
  const certificates = withLocation(at, () =>
    file
      .all("certificate", "block labelled CERTIFICATE")
      .filter((item) => isTrustedFor(item, purpose))
      .map((item) => ({ block: item.block, certificate: file.parseCertificate(item) })),
  );
  if (certificates.length === 0) {
    throw new SettingsError(at, `${file.name} holds only certificates whose trust settings exclude ${purpose}`);
  }
  if (!certificates.some(({ certificate }) => isSelfIssued(certificate))) {
    log.warn(noticeAt(at, `${file.name} holds no root certificate, so it verifies nobody; append the root`));
  }
  if (file.hasPrivateKey) {
    log.warn(noticeAt(at, `${file.name} also holds a private key, which is not hidden from workers; remove it`));
  }
  return certificates.map(({ block, certificate }) =>
    block && parsesAs(block, certificate) ? block : `${certificate}`,
  );
}

/** A block that OpenSSL can read keeps its spelling, because `basis` in a stored renewal.json is a digest of acme_ca's. */
function parsesAs(block: string, certificate: X509Certificate): boolean {
  try {
    return new X509Certificate(block).raw.equals(certificate.raw);
  } catch {
    return false;
  }
}

/** OpenSSL's trust settings are a list of trusted purposes, and one of rejected purposes in field [0]. */
function isTrustedFor({ trustSettings }: Item, purpose: Purpose): boolean {
  const lists = childrenOf(trustSettings);
  const includes = (list: Element | undefined): boolean =>
    childrenOf(list).some(({ content }) => [PURPOSES[purpose], ANY_PURPOSE].includes(content.toString("hex")));
  const [trusted, rejected] = [Tag.sequence, Tag.context].map((tag) => lists.find((list) => list.tag === tag));
  return !includes(rejected) && (!trusted || includes(trusted));
}

function crlsIn(file: PkiFile, { at }: LocatedPath): string[] {
  return withLocation(at, () =>
    file.all("crl", "block labelled X509 CRL").map((item) => {
      const crl = toPem("X509 CRL", item.der());
      try {
        createSecureContext({ ca: [], crl });
      } catch (error) {
        throw failure(`${file.name} holds a damaged revocation list`, error);
      }
      const expiry = nextUpdateOf(item.der());
      if (expiry && expiry.getTime() < Date.now()) {
        const consequence = "so its CA's clients are refused; get a new one";
        log.warn(noticeAt(at, `a revocation list in ${file.name} expired at ${expiry.toISOString()}, ${consequence}`));
      }
      return crl;
    }),
  );
}

/** RFC 5280 §5.1: the second time among the signed fields. A year of two digits is between 1950 and 2049. */
function nextUpdateOf(crl: Buffer): Date | undefined {
  const time = childrenOf(childrenOf(elementsIn(crl)[0])[0]).filter(isTime)[1];
  if (!time) return undefined;
  const text = time.content.toString("latin1");
  const century = time.tag === Tag.generalizedTime ? "" : text < "50" ? "20" : "19";
  return new Date(`${century}${text}`.replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)/, "$1-$2-$3T$4:$5:"));
}

function withLocation<T>(at: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw new SettingsError(at, messageOf(error));
  }
}
