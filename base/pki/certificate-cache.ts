import { X509Certificate } from "node:crypto";

const MAX_AUTHORITIES = 64;

/** Thousands of chains tend to have the same few CA certificates. */
const authorities = new Map<string, X509Certificate>();

/** A CA's certificate may be the same object as before. */
export function certificateFrom(der: Buffer): X509Certificate {
  const id = der.toString("latin1");
  const known = authorities.get(id);
  if (known) return known;
  const certificate = new X509Certificate(der);
  if (authorities.size === MAX_AUTHORITIES) authorities.clear();
  if (certificate.ca) authorities.set(id, certificate);
  return certificate;
}
