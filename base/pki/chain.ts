import type { X509Certificate } from "node:crypto";

/** The identifiers of the two extensions, in DER. */
const AUTHORITY_KEY_ID = Buffer.from("0603551d23", "hex");
const SUBJECT_KEY_ID = Buffer.from("0603551d0e", "hex");

/**
 * For putting a chain in order, which clients then verify. Where both have key identifiers, these decide, as they do
 * for clients. Checking a signature costs as much as all else about a pair.
 */
export function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  const isNamed = certificate.checkIssued(issuer);
  if (isNamed && certificate.raw.includes(AUTHORITY_KEY_ID) && issuer.raw.includes(SUBJECT_KEY_ID)) return true;
  return (isNamed || certificate.issuer === issuer.subject) && certificate.verify(issuer.publicKey);
}

/** By its names alone: a root's own signature is never checked, and may use a digest that OpenSSL no longer has. */
export function isSelfIssued({ subject, issuer }: X509Certificate): boolean {
  return subject === issuer;
}

export function isValidNow({ validFromDate, validToDate }: X509Certificate): boolean {
  return validFromDate.getTime() <= Date.now() && Date.now() <= validToDate.getTime();
}

/** For messages. A subject may be empty. */
export function displayName(name: string | undefined): string {
  return JSON.stringify(/^CN=(.*)$/m.exec(name ?? "")?.[1] ?? name?.replaceAll("\n", ", ") ?? "");
}

/** The leaf, then each certificate's issuer, then the other issuers that cross-signing gives. The rest is left out. */
export function chainFrom(leaf: X509Certificate, others: readonly X509Certificate[]): X509Certificate[] {
  // A Set is iterated in order, and also over what is added meanwhile.
  const chain = new Set([leaf]);
  const issuersOf = (certificate: X509Certificate): X509Certificate[] => {
    const issuers = others.filter((other) => !chain.has(other) && isIssuedBy(certificate, other));
    // An issuer that has expired is left out if it has been renewed.
    const isRenewed = (issuer: X509Certificate): boolean =>
      others.some((other) => other.subject === issuer.subject && isValidNow(other) && isIssuedBy(certificate, other));
    return issuers.filter((issuer) => isValidNow(issuer) || !isRenewed(issuer));
  };
  for (const certificate of chain) for (const issuer of issuersOf(certificate).slice(0, 1)) chain.add(issuer);
  for (const certificate of chain) for (const issuer of issuersOf(certificate)) chain.add(issuer);
  return [...chain];
}
