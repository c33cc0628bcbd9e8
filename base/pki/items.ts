// Finds what a certificate or key file holds, whatever its encoding. A private key is recognised by its PEM label or
// by its outermost tags, and is not parsed here, so a process that must not hold keys can use this too.
import { childrenOf, type Element, elementsIn, lengthOf, Tag } from "./der.ts";

export type Kind =
  | "certificate"
  | "crl"
  | "request"
  | "publicKey"
  | "privateKey"
  | "encryptedKey"
  | "sshKey"
  | "puttyKey"
  | "pkcs12"
  | "javaKeystore"
  | "parameters";

export interface Item {
  kind: Kind;
  /** The DER encoding. A function, so that a key in PEM is decoded only by a caller that wants it. */
  der(): Buffer;
  /** How the file encodes it, if not as PEM. */
  encoding?: "binary" | "base64";
  /** A certificate's PEM block, as the file has it. */
  block?: string;
  /** What follows a TRUSTED CERTIFICATE: the purposes that it is, and is not, trusted for. */
  trustSettings?: Element;
  /** Set if only the label tells what it was meant to be. */
  fault?: "cut short" | "damaged";
}

const PEM_BLOCK = /-----BEGIN ([A-Z\d #]+)-----(.*?)(?=-----|$)(-----END \1-----)?/gs;
const BASE64 = /^[A-Za-z\d+/]+={0,2}$/;
const JAVA_KEYSTORES = ["feedfeed", "cececece"];
const SIGNED_DATA = "2a864886f70d010702";

const LABELS: [RegExp, Kind][] = [
  [/^OPENSSH PRIVATE KEY$/, "sshKey"],
  [/^ENCRYPTED PRIVATE KEY$/, "encryptedKey"],
  [/PRIVATE KEY$/, "privateKey"],
  [/PUBLIC KEY$/, "publicKey"],
  [/PARAMETERS$/, "parameters"],
  [/REQUEST$/, "request"],
  [/CRL$/, "crl"],
  [/CERTIFICATE$|^PKCS ?#?7|^CMS$/, "certificate"],
];

export function itemsIn(bytes: Buffer): Item[] {
  const binary = binaryItems(bytes);
  if (binary.length > 0) return binary.map((item) => ({ ...item, encoding: "binary" }));
  const text = textOf(bytes);
  if (text.includes("-----BEGIN ")) return pemItems(text);
  if (text.startsWith("PuTTY-User-Key-File")) return [item("puttyKey", bytes)];
  if (/^(ssh-(rsa|ed25519)|ecdsa-sha2-\w+) AAAA/.test(text)) return [item("publicKey", bytes)];
  // Base64 without PEM's lines around it, or of a whole PEM file, as in a Kubernetes secret.
  const base64 = withoutSpace(text);
  const decoded = Buffer.from(BASE64.test(base64) ? base64 : "", "base64");
  const items = decoded.includes("-----BEGIN ") ? pemItems(textOf(decoded)) : binaryItems(decoded);
  return items.map((item) => ({ ...item, encoding: "base64" }));
}

/** PEM is ASCII, so UTF-16 of either byte order needs only its zero bytes removed. */
export function textOf(bytes: Buffer): string {
  return bytes
    .toString("latin1")
    .replaceAll("\0", "")
    .replace(/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)/, "");
}

export function toPem(label: string, der: Buffer): string {
  return `-----BEGIN ${label}-----\n${der.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}

/** Line ends may be escaped, in text that was copied from JSON or a variable. */
function withoutSpace(text: string): string {
  return text.replace(/\s|\\[rn]/g, "");
}

function item(kind: Kind, der: Buffer): Item {
  return { kind, der: () => der };
}

function pemItems(text: string): Item[] {
  return [...text.matchAll(PEM_BLOCK)].flatMap(([block, label = "", body = "", end]): Item[] => {
    const kind = body.includes("Proc-Type: 4,ENCRYPTED")
      ? "encryptedKey"
      : LABELS.find(([pattern]) => pattern.test(label))?.[1];
    if (!kind) return [];
    const base64 = withoutSpace(body);
    const labelled = { kind, der: () => Buffer.from(base64, "base64") };
    if (!end) return [{ ...labelled, fault: "cut short" }];
    if (kind === "encryptedKey") return [labelled];
    // Strictly, so that a block that has been commented out is never used.
    if (!BASE64.test(base64)) return [{ ...labelled, fault: "damaged" }];
    if (kind !== "certificate" && kind !== "crl") return [labelled];
    // By the content, because Microsoft's CA labels PKCS #7 as CERTIFICATE.
    const items = binaryItems(labelled.der());
    if (label === "CERTIFICATE" && items.length === 1) return [{ ...(items[0] as Item), block }];
    return items.length > 0 ? items : [{ ...labelled, fault: "damaged" }];
  });
}

function binaryItems(bytes: Buffer): Item[] {
  if (JAVA_KEYSTORES.includes(bytes.toString("hex", 0, 4))) return [item("javaKeystore", bytes)];
  if (bytes[0] !== Tag.sequence) return [];
  const elements = elementsIn(bytes);
  const items: Item[] = [];
  for (const element of elements) {
    const found = itemsOf(element);
    const last = items.at(-1);
    if (found) items.push(...found);
    else if (last?.kind === "certificate" && element.tag === Tag.sequence) last.trustSettings = element;
  }
  // Otherwise a chain of several DER certificates would lose its last one in silence.
  const last = items.at(-1);
  if (last && bytes[lengthOf(elements)] === Tag.sequence) items.push({ ...last, fault: "cut short" });
  return items;
}

function itemsOf(element: Element): Item[] | undefined {
  if (element.tag !== Tag.sequence) return undefined;
  const children = childrenOf(element);
  if (children[0]?.tag === Tag.oid && children[0].content.toString("hex") === SIGNED_DATA) {
    // RFC 2315 §9.1: the certificates are field [0] of SignedData, and the CRLs field [1].
    return childrenOf(childrenOf(children[1])[0])
      .filter(({ tag }) => tag === Tag.context || tag === Tag.context + 1)
      .flatMap(childrenOf)
      .flatMap((each) => {
        const kind = kindOf(childrenOf(each));
        return kind === "certificate" || kind === "crl" ? [item(kind, each.whole)] : [];
      });
  }
  const kind = kindOf(children);
  return kind && [item(kind, element.whole)];
}

/** Takes the fields of a SEQUENCE. */
function kindOf(fields: Element[]): Kind | undefined {
  const opensWith = (...tags: number[]): boolean => tags.every((tag, index) => fields[index]?.tag === tag);
  if (opensWith(Tag.sequence, Tag.sequence, Tag.bitString)) {
    const signed = childrenOf(fields[0]);
    if (signed.some(isTime)) return "crl";
    return signed.some((field) => field.tag === Tag.sequence && isTime(childrenOf(field)[0]))
      ? "certificate"
      : "request";
  }
  if (opensWith(Tag.sequence, Tag.bitString)) return "publicKey";
  if (opensWith(Tag.sequence, Tag.octetString)) return "encryptedKey";
  // PKCS #8, SEC 1 and PKCS #1.
  if (opensWith(Tag.integer, Tag.sequence, Tag.octetString) || opensWith(Tag.integer, Tag.octetString)) {
    return "privateKey";
  }
  if (opensWith(Tag.integer, Tag.integer)) return fields.length > 3 ? "privateKey" : "publicKey";
  return opensWith(Tag.integer, Tag.sequence) ? "pkcs12" : undefined;
}

export function isTime(element: Element | undefined): boolean {
  return element?.tag === Tag.utcTime || element?.tag === Tag.generalizedTime;
}
