// Parses the content-type of a form and the headers of its parts.
import { MIMEType } from "node:util";
import { RequestError } from "../../../../api/request-error.ts";
import { decodeName, decodeText } from "./charset.ts";

export interface PartHead {
  /** In bytes, since a later part may say which character set the form is in. */
  name: Buffer;
  /** A string if it came with a character set of its own. */
  filename: Buffer | string | undefined;
  type: string;
  /** In lower case. */
  transferEncoding: string;
}
/** Keyed by lower-case name. The values are Latin-1. */
export type PartHeaders = Record<string, string[] | undefined>;

/** A quote ends a value only at the end of the header or ahead of another parameter: some clients escape none. */
const CLOSING_QUOTE = /"(?=[ \t]*(?:$|;[^"=]*(?:=|$)))/g;
const ENCODED_WORDS = /^(?:=\?[\w-]+\?[bq]\?[^?\s]*\?=\s*)+$/i;
const PERCENT_ESCAPES = /%[\da-f]{2}/gi;

/** Undefined if it is absent or malformed. */
export function parseMediaType(header: string | undefined): MIMEType | undefined {
  try {
    return header === undefined ? undefined : new MIMEType(header);
  } catch {
    return undefined;
  }
}

export function charsetOf(contentType: string | undefined): string | undefined {
  return contentType?.includes(";") ? (parseMediaType(contentType)?.params.get("charset") ?? undefined) : undefined;
}

export function malformedForm(problem: string): RequestError {
  return new RequestError(400, `the multipart form is malformed: ${problem}`);
}

export function readPartHead(headers: PartHeaders): PartHead {
  const disposition = /^form-data\s*(;.*)/is.exec(headers["content-disposition"]?.[0]?.trim() ?? "");
  const parameters = parametersOf(disposition?.[1] ?? "");
  const name = parameters.get("name");
  if (name === undefined) throw malformedForm("a part has no content-disposition with a name");
  return {
    name: bytesOf(name),
    filename: filenameOf(parameters),
    type: headers["content-type"]?.[0]?.trim() ?? "text/plain",
    transferEncoding: headers["content-transfer-encoding"]?.[0]?.trim().toLowerCase() ?? "",
  };
}

/** `charset` is the form's, if it has one. */
export function namesOf({ name, filename, type }: PartHead, charset?: string): { name: string; filename?: string } {
  const textOf = (given: Buffer | string): string =>
    typeof given === "string" ? given : decodeName(given, charset ?? charsetOf(type));
  return { name: textOf(name), filename: filename === undefined ? undefined : lastSegment(textOf(filename)) };
}

/** By names in lower case. Of two with one name, the first counts. */
function parametersOf(text: string): Map<string, string> {
  const parameters = new Map<string, string>();
  const next = /;[ \t]*([\w*-]+)[ \t]*=[ \t]*(?:(")|([^;]*))/g;
  for (let match = next.exec(text); match; match = next.exec(text)) {
    const [, name = "", quote, token = ""] = match;
    let value = token.trim();
    if (quote) {
      const end = closingQuote(text, next.lastIndex);
      // Browsers do not escape a backslash, and other clients escape only it and the quote.
      value = text.slice(next.lastIndex, end).replace(/\\(["\\])/g, "$1");
      next.lastIndex = end;
    }
    if (quote || value) parameters.getOrInsert(name.toLowerCase(), value);
  }
  return parameters;
}

/** One behind a backslash counts only if there is no other, as when a browser sends a name that ends in one. */
function closingQuote(text: string, start: number): number {
  let end = text.length;
  for (const { index } of text.slice(start).matchAll(CLOSING_QUOTE)) {
    end = start + index;
    let backslashes = 0;
    while (text[end - backslashes - 1] === "\\") backslashes++;
    if (backslashes % 2 === 0) break;
  }
  return end;
}

/** RFC 2231's form, whole or in numbered pieces, goes ahead of the plain one, which may be in RFC 2047's. */
function filenameOf(parameters: Map<string, string>): PartHead["filename"] {
  const pieces: string[] = [];
  const pieceAt = (index: number): string | undefined =>
    parameters.get(`filename*${index}*`) ?? parameters.get(`filename*${index}`)?.replaceAll("%", "%25");
  for (let piece = pieceAt(0); piece !== undefined; piece = pieceAt(pieces.length)) pieces.push(piece);
  const extended = parameters.get("filename*") ?? `${parameters.has("filename*0") ? "''" : ""}${pieces.join("")}`;
  const [, charset, escaped] = /^([\w-]*)'[^']*'(.*)/s.exec(extended) ?? [];
  if (escaped !== undefined) return decodeText(Buffer.from(decodeBytes(escaped, PERCENT_ESCAPES), "latin1"), charset);

  const plain = parameters.get("filename");
  if (plain === undefined || !ENCODED_WORDS.test(plain)) return plain === undefined ? undefined : bytesOf(plain);
  return plain.replace(/=\?([\w-]+)\?(.)\?([^?]*)\?=\s*/g, (_word, own: string, form: string, text: string) => {
    if (/b/i.test(form)) return decodeText(Buffer.from(text, "base64"), own);
    return decodeText(Buffer.from(decodeBytes(text.replaceAll("_", " "), /=[\da-f]{2}/gi), "latin1"), own);
  });
}

/** Decodes percent escapes. Both the input and the result are Latin-1. */
export function decodeBytes(text: string, escapes: RegExp): string {
  return text.replace(escapes, (found) => String.fromCharCode(Number.parseInt(found.slice(1), 16)));
}

/** Browsers send a quote as %22. */
function bytesOf(text: string): Buffer {
  return Buffer.from(decodeBytes(text, /%22/g), "latin1");
}

function lastSegment(path: string): string {
  const name = path.slice(Math.max(path.lastIndexOf("/"), path.lastIndexOf("\\")) + 1);
  return name === "." || name === ".." ? "" : name.replace(/\p{Cc}/gu, "_");
}
