// node-forge's X.509 interface knows only RSA, so structures are built with its ASN.1 module and signed by Node.
// This handles private keys, so the parent must not import it.
import { createPublicKey, hash, type KeyObject, randomBytes, sign, X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import type forge from "node-forge";
import asn1 from "node-forge/lib/asn1.js";

type Node = forge.asn1.Asn1;
const { Class, Type } = asn1;

const Oid = {
  commonName: "2.5.4.3",
  subjectKeyIdentifier: "2.5.29.14",
  keyUsage: "2.5.29.15",
  subjectAltName: "2.5.29.17",
  basicConstraints: "2.5.29.19",
  authorityKeyIdentifier: "2.5.29.35",
  extendedKeyUsage: "2.5.29.37",
  serverAuth: "1.3.6.1.5.5.7.3.1",
  acmeIdentifier: "1.3.6.1.5.5.7.1.31",
  extensionRequest: "1.2.840.113549.1.9.14",
  ecdsaWithSha256: "1.2.840.10045.4.3.2",
  sha256WithRsa: "1.2.840.113549.1.1.11",
};
const NameTag = { dns: 2, ip: 7 };
const MAX_COMMON_NAME = 64;
const KEY_IDENTIFIER_BYTES = 20;
const DAY = 86_400_000;

const primitive = (type: forge.asn1.Type, bytes: string): Node => asn1.create(Class.UNIVERSAL, type, false, bytes);
const sequence = (...items: Node[]): Node => asn1.create(Class.UNIVERSAL, Type.SEQUENCE, true, items);
const set = (...items: Node[]): Node => asn1.create(Class.UNIVERSAL, Type.SET, true, items);
const tagged = (tag: number, content: Node[] | string): Node =>
  asn1.create(Class.CONTEXT_SPECIFIC, tag, Array.isArray(content), content);
const oid = (dotted: string): Node => primitive(Type.OID, asn1.oidToDer(dotted).getBytes());
const octets = (bytes: Buffer): Node => primitive(Type.OCTETSTRING, bytes.toString("latin1"));
const der = (node: Node): Buffer => Buffer.from(asn1.toDer(node).getBytes(), "latin1");

function time(date: Date): Node {
  return date.getUTCFullYear() < 2050
    ? primitive(Type.UTCTIME, asn1.dateToUtcTime(date))
    : primitive(Type.GENERALIZEDTIME, asn1.dateToGeneralizedTime(date));
}

function extension(id: string, value: Node, critical: boolean = false): Node {
  return sequence(oid(id), ...(critical ? [primitive(Type.BOOLEAN, "\xff")] : []), octets(der(value)));
}

function addressBytes(address: string): string {
  if (isIP(address) === 4) return String.fromCharCode(...address.split(".").map(Number));
  const canonical = new URL(`http://[${address}]`).hostname.slice(1, -1);
  const [head = [], tail = []] = canonical.split("::").map((part) => part.match(/\w+/g) ?? []);
  const groups: string[] = [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail];
  return Buffer.from(groups.map((group) => group.padStart(4, "0")).join(""), "hex").toString("latin1");
}

function alternativeNames(names: readonly string[], critical: boolean = false): Node {
  const entries = names.map((name) =>
    isIP(name) ? tagged(NameTag.ip, addressBytes(name)) : tagged(NameTag.dns, name),
  );
  return extension(Oid.subjectAltName, sequence(...entries), critical);
}

function publicKeyInfo(key: KeyObject): Node {
  return asn1.fromDer(createPublicKey(key).export({ type: "spki", format: "der" }).toString("latin1"));
}

function signatureAlgorithm(key: KeyObject): Node {
  return key.asymmetricKeyType === "rsa"
    ? sequence(oid(Oid.sha256WithRsa), primitive(Type.NULL, ""))
    : sequence(oid(Oid.ecdsaWithSha256));
}

function signed(content: Node, key: KeyObject): Buffer {
  const signature = sign("sha256", der(content), key).toString("latin1");
  return der(sequence(content, signatureAlgorithm(key), primitive(Type.BITSTRING, `\0${signature}`)));
}

/** Returns DER. The subject is empty, because a name may be too long for it, and so the extension is critical. */
export function certificateRequest(key: KeyObject, name: string): Buffer {
  const extensions = sequence(oid(Oid.extensionRequest), set(sequence(alternativeNames([name], true))));
  return signed(sequence(primitive(Type.INTEGER, "\0"), sequence(), publicKeyInfo(key), tagged(0, [extensions])), key);
}

/** RFC 8737 §3. `digest` is that of the key authorization. Returns PEM. */
export function challengeCertificate(key: KeyObject, name: string, digest: Buffer): string {
  const identifier = extension(Oid.acmeIdentifier, octets(digest), true);
  return selfSignedCertificate(key, [name], new Date(Date.now() - DAY), new Date(Date.now() + DAY), [identifier]);
}

/** One side of a certificate. `key` is private. */
export interface Party {
  name: string;
  key: KeyObject;
}

/** Returns PEM. */
export function selfSignedCertificate(
  key: KeyObject,
  names: readonly string[],
  from: Date,
  until: Date,
  more: Node[] = [],
): string {
  const self = { name: names[0] ?? "", key };
  return certificate(self, self, from, until, [...serverExtensions(names), ...more]);
}

/** A root that may sign servers' certificates, and no further CA. Returns PEM. */
export function authorityCertificate(authority: Party, from: Date, until: Date): string {
  // Bit 5 is keyCertSign. The first byte counts the unused bits.
  const signsCertificates = primitive(Type.BITSTRING, "\x02\x04");
  return certificate(authority, authority, from, until, [
    extension(Oid.basicConstraints, sequence(primitive(Type.BOOLEAN, "\xff"), primitive(Type.INTEGER, "\0")), true),
    extension(Oid.keyUsage, signsCertificates, true),
    extension(Oid.extendedKeyUsage, sequence(oid(Oid.serverAuth))),
    extension(Oid.subjectKeyIdentifier, octets(keyIdentifier(authority.key))),
  ]);
}

/** Returns PEM. */
export function issuedCertificate(server: Party, authority: Party, from: Date, until: Date): string {
  const identifier = sequence(tagged(0, keyIdentifier(authority.key).toString("latin1")));
  const extensions = [...serverExtensions([server.name]), extension(Oid.authorityKeyIdentifier, identifier)];
  return certificate(server, authority, from, until, extensions);
}

function keyIdentifier(key: KeyObject): Buffer {
  return hash("sha256", der(publicKeyInfo(key)), "buffer").subarray(0, KEY_IDENTIFIER_BYTES);
}

function serverExtensions(names: readonly string[]): Node[] {
  return [
    alternativeNames(names),
    extension(Oid.basicConstraints, sequence()),
    extension(Oid.extendedKeyUsage, sequence(oid(Oid.serverAuth))),
  ];
}

function distinguishedName({ name }: Party): Node {
  return sequence(set(sequence(oid(Oid.commonName), primitive(Type.UTF8, name.slice(0, MAX_COMMON_NAME)))));
}

function certificate(subject: Party, issuer: Party, from: Date, until: Date, extensions: Node[]): string {
  const content = sequence(
    tagged(0, [primitive(Type.INTEGER, "\x02")]),
    // The first byte keeps the serial number positive and its encoding minimal.
    primitive(Type.INTEGER, `\x01${randomBytes(15).toString("latin1")}`),
    signatureAlgorithm(issuer.key),
    distinguishedName(issuer),
    sequence(time(from), time(until)),
    distinguishedName(subject),
    publicKeyInfo(subject.key),
    tagged(3, [sequence(...extensions)]),
  );
  return new X509Certificate(signed(content, issuer.key)).toString();
}
