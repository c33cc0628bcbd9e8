import { X509Certificate } from "node:crypto";

const MAX_RECENT = 256;

/** Thousands of chains tend to have the same few CA certificates. Asking which are CAs would cost more than it saves. */
const recent = new Map<string, X509Certificate>();

/** It may be the same object as before. */
export function certificateFrom(der: Buffer): X509Certificate {
  if (recent.size === MAX_RECENT) recent.clear();
  return recent.getOrInsertComputed(der.toString("latin1"), () => new X509Certificate(der));
}
