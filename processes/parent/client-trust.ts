import { X509Certificate } from "node:crypto";
import { createSecureContext } from "node:tls";
import { messageOf } from "../../base/errors.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import type { LocatedPath, Settings } from "../../settings/model.ts";
import { readPublicFile } from "./operator-files.ts";

/** Reads what client certificates are verified against. OpenSSL would take a damaged CA file in silence. */
export function readClientTrust({ ca, crl }: { ca: LocatedPath; crl?: LocatedPath }): {
  clientCa: string[];
  crl?: string[];
} {
  return {
    clientCa: readCertificates(ca),
    crl: crl && readBlocks(crl, "X509 CRL", (block) => createSecureContext({ ca: [], crl: block })),
  };
}

/** Adds what upstreams and databases are verified against to the settings, because workers may be unable to read it. */
export function readPeerTrust({ proxy, pgsql }: Settings): void {
  for (const peer of [proxy, ...pgsql.databases]) if (peer.ca) peer.trusted = readCertificates(peer.ca);
}

export function readCertificates(file: LocatedPath): string[] {
  return readBlocks(file, "CERTIFICATE", (block) => new X509Certificate(block));
}

function readBlocks(file: LocatedPath, label: string, parse: (block: string) => unknown): string[] {
  const blocks = readPublicFile(file).match(new RegExp(`-----BEGIN ${label}-----[^-]*(-----END ${label}-----)?`, "g"));
  if (!blocks) throw new SettingsError(file.at, `${quoted(file.path)} holds no PEM block labelled ${label}`);
  try {
    for (const block of blocks) parse(block);
  } catch (error) {
    throw new SettingsError(file.at, `${quoted(file.path)} is damaged: ${messageOf(error)}`);
  }
  return blocks;
}
