import { X509Certificate } from "node:crypto";

const MAX_RECENT = 32;

/**
 * Thousands of chains tend to have the same few CA certificates. The one that was last asked for comes first.
 * It is no Map, because V8 would keep a copy of each key until its next full collection.
 */
const recent: X509Certificate[] = [];

/** It may be the same object as before. `der` is not kept, since a small Buffer would keep its whole pool. */
export function certificateFrom(der: Buffer): X509Certificate {
  const index = recent.findIndex(({ raw }) => raw.equals(der));
  const certificate = recent[index] ?? new X509Certificate(der);
  recent.splice(index < 0 ? MAX_RECENT - 1 : index, 1);
  recent.unshift(certificate);
  return certificate;
}
