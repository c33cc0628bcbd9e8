// When to renew, and when to try again. Times are in milliseconds.
import type { X509Certificate } from "node:crypto";
import type forge from "node-forge";
import asn1 from "node-forge/lib/asn1.js";
import type { RenewalWindow } from "./resources.ts";

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const LONG_LIVED = 10 * DAY;
/** At most four attempts fall within an hour; Let's Encrypt allows five failed validations. */
const BACK_OFF = [MINUTE, 5 * MINUTE, 15 * MINUTE, 45 * MINUTE, 90 * MINUTE];
const LONGEST_BACK_OFF = 3 * HOUR;
const LONGEST_RETRY_AFTER = 7 * DAY;
const AUTHORITY_KEY_IDENTIFIER = "2.5.29.35";

export function renewalTime(leaf: X509Certificate, window?: RenewalWindow): number {
  const expiry = leaf.validToDate.getTime();
  const lifetime = expiry - leaf.validFromDate.getTime();
  // Random, but the same each time: drawing again at every restart would favour the window's start.
  const fraction = Number.parseInt(leaf.fingerprint256.replaceAll(":", "").slice(0, 8), 16) / 2 ** 32;
  const wanted = window ? window.start + fraction * (window.end - window.start) : expiry - lifetime / 3;
  return Math.floor(Math.min(wanted, expiry - (lifetime > LONG_LIVED ? 7 * DAY : lifetime / 10)));
}

/** The least time from one certificate to the next, in case the CA's are due as soon as they are issued. */
export function pauseAfterIssuance(leaf: X509Certificate, now: number): number {
  return Math.min(HOUR, (leaf.validToDate.getTime() - now) / 4);
}

export function backOff(failures: number, retryAfter: number = 0): number {
  return Math.max(BACK_OFF[failures - 1] ?? LONGEST_BACK_OFF, Math.min(retryAfter, LONGEST_RETRY_AFTER));
}

/** RFC 9773 §4.1: the issuer's key identifier and the serial number's DER bytes. Undefined without the first. */
export function certificateId(leaf: X509Certificate): string | undefined {
  const itemsOf = (node?: forge.asn1.Asn1): forge.asn1.Asn1[] => (Array.isArray(node?.value) ? node.value : []);
  const tagged = (nodes: forge.asn1.Asn1[], tag: number): forge.asn1.Asn1 | undefined =>
    nodes.find(({ tagClass, type }) => tagClass === asn1.Class.CONTEXT_SPECIFIC && type === tag);
  const encode = ({ value }: forge.asn1.Asn1): string => Buffer.from(value as string, "latin1").toString("base64url");

  const fields = itemsOf(itemsOf(asn1.fromDer(leaf.raw.toString("latin1")))[0]);
  const extension = itemsOf(itemsOf(tagged(fields, 3))[0])
    .map(itemsOf)
    .find(([id]) => id?.value === asn1.oidToDer(AUTHORITY_KEY_IDENTIFIER).getBytes());
  const keyId = extension && tagged(itemsOf(asn1.fromDer(extension.at(-1)?.value as string)), 0);
  // A certificate with extensions opens with its version, and then its serial number.
  return keyId && `${encode(keyId)}.${encode(fields[1] as forge.asn1.Asn1)}`;
}
