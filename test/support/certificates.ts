// Certificates made by another library than the server's own.
import { createPrivateKey, KeyObject, randomBytes } from "node:crypto";
import { isIP } from "node:net";
import * as x509 from "@peculiar/x509";

const DAY = 86_400_000;
const ALGORITHMS = {
  rsa: { name: "RSASSA-PKCS1-v1_5", hash: "SHA-256", modulusLength: 2048, publicExponent: new Uint8Array([1, 0, 1]) },
  p256: { name: "ECDSA", hash: "SHA-256", namedCurve: "P-256" },
  p384: { name: "ECDSA", hash: "SHA-384", namedCurve: "P-384" },
};

/**
 * Returns PEM as `cert` (with the issuers below the root) and `key`, and the `serial`.
 * Without an `issuer`, which is the result of a call with `ca: true`, it is self-signed.
 */
export async function makeCertificate({
  name = "localhost",
  names = [name],
  type = "p256",
  issuer,
  ca = false,
  days = 30,
} = {}) {
  const keys = await crypto.subtle.generateKey(ALGORITHMS[type], true, ["sign", "verify"]);
  const subject = [{ CN: [name] }];
  const signer = issuer ?? { subject, keys, type };
  const serial = `1${randomBytes(8).toString("hex").slice(1)}`.toUpperCase();
  const alternatives = names.map((value) => ({ type: isIP(value) ? "ip" : "dns", value }));
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: serial,
    subject,
    issuer: signer.subject,
    notBefore: new Date(Date.now() - 2 * DAY),
    notAfter: new Date(Date.now() + days * DAY),
    signingAlgorithm: ALGORITHMS[signer.type],
    publicKey: keys.publicKey,
    signingKey: signer.keys.privateKey,
    extensions: ca
      ? [new x509.BasicConstraintsExtension(true, undefined, true)]
      : [new x509.SubjectAlternativeNameExtension(alternatives)],
  });
  const cert = `${certificate.toString("pem")}\n${issuer?.issuer ? issuer.cert : ""}`;
  const key = KeyObject.from(keys.privateKey).export({ type: "pkcs8", format: "pem" });
  return { cert, key, serial, subject, keys, type, issuer };
}

export async function makeCrl(issuer, revoked) {
  const crl = await x509.X509CrlGenerator.create({
    issuer: issuer.subject,
    thisUpdate: new Date(Date.now() - DAY),
    nextUpdate: new Date(Date.now() + DAY),
    entries: revoked.map(({ serial }) => ({ serialNumber: serial, revocationDate: new Date(Date.now() - DAY) })),
    signingAlgorithm: ALGORITHMS[issuer.type],
    signingKey: issuer.keys.privateKey,
  });
  return `${x509.PemConverter.encode(crl.rawData, "X509 CRL")}\n`;
}

/** The forms in which a private key would show in memory: its secret either way round, and its PEM. */
export function secretBytesOf(pem) {
  const secret = Buffer.from(createPrivateKey(pem).export({ format: "jwk" }).d, "base64url").subarray(0, 32);
  return [secret, Buffer.from(secret).reverse(), Buffer.from(pem.split("\n").slice(1, 3).join("\n"))];
}
