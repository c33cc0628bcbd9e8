// Reads a TSIG key (RFC 8945). No error quotes the file, since any word in it may be the secret.
import { createSecretKey, type KeyObject } from "node:crypto";
import type { NamedBytes } from "./pairs.ts";

export interface TsigKey {
  name: string;
  /** As DNS names it: "hmac-sha256". */
  algorithm: string;
  secret: KeyObject;
}

const ALGORITHMS = ["hmac-sha256", "hmac-sha384", "hmac-sha512", "hmac-sha224", "hmac-sha1"];
const MAX_FILE = 16 * 1024;
const MAX_NAME = 253;
const NAME = /^[\w-]{1,63}(\.[\w-]{1,63})*$/;
const BASE64 = /^(?:[A-Za-z\d+/]{4})*(?:[A-Za-z\d+/]{4}|[A-Za-z\d+/]{3}=|[A-Za-z\d+/]{2}==)$/;
/** A string comes first, because a secret may have "//" in it. */
const TOKEN = /"([^"]*)"|#.*|\/\/.*|\/\*[\s\S]*?\*\/|([{};]|[^\s{};"]+|")/g;

type Fields = [algorithm?: string, name?: string, secret?: string];

export function parseTsigKey({ name: file, bytes }: NamedBytes): TsigKey {
  const text = bytes.length <= MAX_FILE ? bytes.toString().trim() : "";
  const [writtenAlgorithm, writtenName, secret] =
    /^([\w.-]+):([^\s:]+):(\S+)$/.exec(text)?.slice(1) ?? statementIn(text);
  if (writtenAlgorithm === undefined || writtenName === undefined || secret === undefined) {
    throw new Error(`${file} must hold one TSIG key, as tsig-keygen writes it or as ALGORITHM:NAME:SECRET`);
  }
  const [algorithm = "", name = ""] = [writtenAlgorithm, writtenName].map((word) =>
    word.toLowerCase().replace(/\.$/, ""),
  );
  if (!ALGORITHMS.includes(algorithm))
    throw new Error(`the algorithm in ${file} is not one of ${ALGORITHMS.join(", ")}`);
  if (name.length > MAX_NAME || !NAME.test(name)) throw new Error(`the key's name in ${file} is not a DNS name`);
  if (!BASE64.test(secret)) throw new Error(`the secret in ${file} is not base64`);
  return { name, algorithm, secret: createSecretKey(secret, "base64") };
}

/** BIND's `key NAME { algorithm ALGORITHM; secret SECRET; };` */
function statementIn(text: string): Fields {
  const words = [...text.matchAll(TOKEN)].flatMap(([, string, word]) => string ?? word ?? []);
  const [key, name, open, first, firstValue, firstEnd, second, secondValue, ...end] = words;
  if (key !== "key" || open !== "{" || firstEnd !== ";" || end.join(" ") !== "; } ;") return [];
  const values = new Map([
    [first, firstValue],
    [second, secondValue],
  ]);
  return [values.get("algorithm"), name, values.get("secret")?.replace(/\s/g, "")];
}
