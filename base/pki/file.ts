import type { X509Certificate } from "node:crypto";
import { failure } from "../errors.ts";
import { certificateFrom } from "./certificate-cache.ts";
import { Tag } from "./der.ts";
import { type Item, itemsIn, type Kind, textOf } from "./items.ts";

type Wanted = "certificate" | "crl" | "privateKey";

const NAMES: Record<Kind, string> = {
  certificate: "certificate",
  crl: "revocation list",
  request: "certificate request (CSR)",
  publicKey: "public key",
  privateKey: "private key",
  encryptedKey: "private key",
  sshKey: "private key",
  puttyKey: "private key",
  pkcs12: "PKCS #12 archive",
  javaKeystore: "Java keystore",
  parameters: "set of key parameters",
};

/** The identifiers of PKCS #12's RC4 and RC2 ciphers, which OpenSSL 3 reads only with -legacy. */
const LEGACY_CIPHERS = ["01", "02", "05", "06"].map((last) => Buffer.from(`060a2a864886f70d010c01${last}`, "hex"));

/** A file that an operator has named. If it lacks what is wanted, the error says what it is and how to convert it. */
export class PkiFile {
  readonly name: string;
  readonly #path: string;
  readonly #bytes: Buffer;
  readonly #items: Item[];

  /** `name` stands for the file in messages. */
  constructor(path: string, bytes: Buffer, name: string = path) {
    this.name = name;
    this.#path = path;
    this.#bytes = bytes;
    this.#items = itemsIn(bytes);
  }

  has(...kinds: Kind[]): boolean {
    return this.#items.some(({ kind }) => kinds.includes(kind));
  }

  get hasPrivateKey(): boolean {
    return this.has("privateKey", "encryptedKey", "sshKey", "puttyKey");
  }

  /** Returns at least one item, or throws. `pemName` is for the error. */
  all(wanted: Wanted, pemName: string = NAMES[wanted]): Item[] {
    const items = this.#items.filter(({ kind }) => kind === wanted);
    const fault = items.find((item) => item.fault)?.fault;
    if (fault === "cut short") throw new Error(`${this.name} is cut short`);
    if (fault) throw new Error(`${this.name} holds a damaged ${NAMES[wanted]}`);
    if (items.length === 0)
      throw new Error(`${this.name} ${this.#conversionTo(wanted) ?? this.#lackOf(wanted, pemName)}`);
    return items;
  }

  /** Takes an item of this file. */
  parseCertificate(item: Item): X509Certificate {
    try {
      return certificateFrom(item.der());
    } catch (error) {
      throw failure(`${this.name} holds a damaged certificate`, error);
    }
  }

  /** Each command ends its message, so that it can be copied, and leaves the original file as it is. */
  #conversionTo(wanted: Wanted): string | undefined {
    const convertible: Kind[] = wanted === "privateKey" ? ["pkcs12", "encryptedKey", "sshKey"] : ["pkcs12"];
    const item = this.#items.find(({ kind }) => convertible.includes(kind));
    if (wanted === "crl") return undefined;
    if (this.has("javaKeystore")) return "is a Java keystore; export it as PKCS #12 with keytool, and name that file";
    if (wanted === "privateKey" && this.has("puttyKey")) return "is in PuTTY's format; export it as an OpenSSH key";
    if (!item) return undefined;

    const from = shellWord(this.#path);
    const to = shellWord(`${this.#path}.${wanted === "privateKey" ? "converted" : "certs"}.pem`);
    const advice = "name the file that this command makes";
    if (item.encoding === "base64" || (item.encoding !== "binary" && this.#bytes.includes(0))) {
      const [encoding, decoder] = item.encoding ? ["base64", "base64 -di"] : ["UTF-16", "iconv -f UTF-16 -t ASCII"];
      const command = `(umask 077 && ${decoder} ${from} > ${shellWord(`${this.#path}.decoded`)})`;
      return `holds a ${NAMES[item.kind]} in ${encoding} that needs converting; first ${advice}: ${command}`;
    }
    if (item.kind === "pkcs12") {
      const legacy = LEGACY_CIPHERS.some((id) => item.der().includes(id)) ? " -legacy" : "";
      const [use, option] = wanted === "privateKey" ? [", as both certfile and certkey", "-nodes"] : ["", "-nokeys"];
      return `is a PKCS #12 archive; ${advice}${use}: openssl pkcs12${legacy} -in ${from} ${option} -out ${to}`;
    }
    if (item.kind === "encryptedKey") {
      const command = item.encoding === "binary" ? "openssl pkcs8 -inform DER" : "openssl pkey";
      return `has a passphrase; ${advice}: ${command} -in ${from} -out ${to}`;
    }
    if (item.der().includes("ssh-ed25519"))
      return "is an Ed25519 key for OpenSSH, and not a certificate's RSA or EC key";
    return `is in OpenSSH's format; ${advice}: install -m 600 ${from} ${to} && ssh-keygen -p -N '' -m PKCS8 -f ${to}`;
  }

  #lackOf(wanted: Wanted, pemName: string): string {
    const found = [...new Set(this.#items.map(({ kind }) => `a ${NAMES[kind]}`))].join(" and ");
    if (found) {
      const hint = wanted === "certificate" && this.has("request") ? "; name the certificate that the CA issued" : "";
      return `holds ${found}, but no ${NAMES[wanted]}${hint}`;
    }
    const lack = `holds no PEM ${pemName}, nor its DER form`;
    const text = textOf(this.#bytes).trim();
    if (text === "") return `${lack}: it is empty`;
    if (text.startsWith("PK\x03\x04") || text.startsWith("\x1f\x8b")) return `${lack}: it is compressed; unpack it`;
    if (text.startsWith("<")) return `${lack}: it is HTML or XML`;
    // The length of anything as large as a certificate takes further bytes, which no text starts with.
    const isDer = this.#bytes[0] === Tag.sequence && (this.#bytes[1] ?? 0) >= 0x80;
    return isDer ? `${lack}: it starts like DER, but is cut short or of another kind` : lack;
  }
}

function shellWord(text: string): string {
  return /^[\w./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}
