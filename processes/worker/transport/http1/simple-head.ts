// Most requests arrive alone and in one piece, with no body or a small one. The llhttp binding costs more for one of
// those than routing, handling and answering it together, so a strict subset is recognised here. All else, every
// malformed request included, goes to llhttp, and a property test holds the two to the same reading.
import { headerIn, joinValues } from "../../core/headers.ts";
import type { RequestHead } from "./parser.compat.ts";

const METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"];
/** Any header that bears on framing or on the connection, apart from the default, is no ordinary field. */
const SPECIAL = /(?i:host:|content-length:|transfer-encoding:|upgrade:|(?:proxy-)?connection:(?! keep-alive\r))/.source;
const FIELD = /[\w!#$%&'*+.^`|~-]+:[\t -~]*\r\n/.source;
const FIELDS = `(?:(?!${SPECIAL})${FIELD})*`;
const REQUEST_LINE = `(${METHODS.join("|")}) (/[!-~]*) HTTP/1\\.1\\r\\n`;
const HOST = /(?i:host): ([!-~]+)\r\n/.source;
/** Ordinary fields, with at most one length among them. */
const SECTION = `${FIELDS}(?:(?i:content-length): (\\d{1,5})\\r\\n${FIELDS})?`;
const CLOSING = `(?:((?i:connection: close))\\r\\n${FIELDS})?`;
/** A line can match in one place only, so a failure takes linear time too. */
const SIMPLE = new RegExp(`^${REQUEST_LINE}${SECTION}${HOST}${SECTION}${CLOSING}\\r\\n`);
const COLON = 0x3a;

export class SimpleHead implements RequestHead {
  readonly method: string;
  readonly target: string;
  readonly version = "1.1";
  readonly keepAlive: boolean;
  readonly upgrade = false;
  /** As Latin-1. */
  readonly body: string;
  readonly #host: string;
  readonly #text: string;
  #rawHeaders?: string[];

  /** Undefined unless the bytes are exactly one simple request. */
  static read(bytes: Buffer): SimpleHead | undefined {
    const match = SIMPLE.exec(bytes.toString("latin1"));
    if (!match) return undefined;
    const length = bytes.length - match[0].length;
    const [before, after] = [match[3], match[5]];
    if ((before && after) || length !== Number(before ?? after ?? 0)) return undefined;
    return new SimpleHead(match, match.input.slice(match[0].length));
  }

  private constructor(match: RegExpExecArray, body: string) {
    this.#text = match[0];
    // The constant, which later comparisons tell by identity.
    this.method = METHODS.find((method) => method === match[1]) as string;
    this.target = match[2] as string;
    this.#host = match[4] as string;
    this.keepAlive = match[6] === undefined;
    this.body = body;
  }

  get rawHeaders(): string[] {
    this.#rawHeaders ??= fieldsOf(this.#text);
    return this.#rawHeaders;
  }

  header(name: string): string | undefined {
    if (name === "host") return this.#host;
    return this.#rawHeaders ? headerIn(this.#rawHeaders, name) : headerInText(this.#text, name);
  }
}

function headerInText(text: string, name: string): string | undefined {
  let value: string | undefined;
  for (let start = text.indexOf("\n") + 1; start + name.length < text.length; start = text.indexOf("\n", start) + 1) {
    const colon = start + name.length;
    if (text.charCodeAt(colon) !== COLON || text.indexOf(":", start) !== colon) continue;
    if (text.slice(start, colon).toLowerCase() !== name) continue;
    value = joinValues(name, value, text.slice(colon + 1, text.indexOf("\r", colon)).trim());
  }
  return value;
}

function fieldsOf(text: string): string[] {
  const fields: string[] = [];
  for (let start = text.indexOf("\n") + 1; start < text.length - 2; ) {
    const colon = text.indexOf(":", start);
    const end = text.indexOf("\r", colon);
    fields.push(text.slice(start, colon), text.slice(colon + 1, end).trim());
    start = end + 2;
  }
  return fields;
}
