// Many TLS domains, each with a key and a certificate of its own in a directory of its own, as certbot leaves them.
import { generateKeyPairSync } from "node:crypto";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { authorityCertificate, issuedCertificate, type Party } from "../base/pki/x509.ts";
import type { Testbed } from "./testbed.ts";

const DAY = 86_400_000;

function party(name: string): Party {
  return { name, key: generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey };
}

function issue(subject: Party, issuer: Party): string {
  return issuedCertificate(subject, issuer, new Date(Date.now() - DAY), new Date(Date.now() + DAY));
}

/** Returns a function that writes a name's pair, with its CA's certificate, and returns the lines that name it. */
export function pairWriter(testbed: Testbed): (name: string) => string {
  const authority = party("CA");
  const own = authorityCertificate(authority, new Date(Date.now() - DAY), new Date(Date.now() + DAY));
  return (name) => {
    const server = party(name);
    mkdirSync(join(testbed.directory, "keys", name), { recursive: true });
    testbed.write(`keys/${name}/fullchain.pem`, issue(server, authority) + own);
    testbed.write(`keys/${name}/key.pem`, server.key.export({ type: "pkcs8", format: "pem" }));
    return `certfile keys/${name}/fullchain.pem\ncertkey keys/${name}/key.pem`;
  };
}
