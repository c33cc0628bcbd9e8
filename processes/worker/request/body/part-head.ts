// Parses the content-type of a form and the headers of its parts.
import { MIMEType } from "node:util";
import type { Part } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";

export type PartHead = Pick<Part, "name" | "filename" | "type">;
/** Keyed by lower-case name. The values are Latin-1. */
export type PartHeaders = Record<string, string[] | undefined>;

/** Undefined if it is absent or malformed. */
export function parseMediaType(header: string | undefined): MIMEType | undefined {
  try {
    return header === undefined ? undefined : new MIMEType(header);
  } catch {
    return undefined;
  }
}

export function malformedForm(problem: string): RequestError {
  return new RequestError(400, `the multipart form is malformed: ${problem}`);
}

export function readPartHead(headers: PartHeaders): PartHead {
  // Browsers do not escape a backslash, and other clients escape only it and the quote.
  const written = headers["content-disposition"]?.[0]
    ?.trim()
    .replace(/\\(["\\])?/g, (pair, next) => (next ? pair : "\\\\"));
  // A disposition's parameters have the syntax of a media type's.
  const disposition = parseMediaType(`disposition/${written}`);
  const name = disposition?.subtype === "form-data" ? disposition.params.get("name") : null;
  if (!disposition || name === null) throw malformedForm("a part has no content-disposition with a name");

  const extended = /^utf-8'[^']*'(.*)/i.exec(disposition.params.get("filename*") ?? "")?.[1];
  const filename = extended === undefined ? disposition.params.get("filename") : decodeBytes(extended, /%[\da-f]{2}/gi);
  return {
    name: textOf(name),
    filename: filename === null ? undefined : lastSegment(textOf(filename)),
    type: headers["content-type"]?.[0]?.trim() ?? "text/plain",
  };
}

/** Decodes percent escapes. Both the input and the result are Latin-1. */
export function decodeBytes(text: string, escapes: RegExp): string {
  return text.replace(escapes, (found) => String.fromCharCode(Number.parseInt(found.slice(1), 16)));
}

/** Browsers send a quote as %22. */
function textOf(bytes: string): string {
  return Buffer.from(decodeBytes(bytes, /%22/g), "latin1").toString();
}

function lastSegment(path: string): string {
  const name = path.slice(Math.max(path.lastIndexOf("/"), path.lastIndexOf("\\")) + 1);
  return name === "." || name === ".." ? "" : name.replace(/\p{Cc}/gu, "_");
}
