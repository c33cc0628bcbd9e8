// Most requests are a lone GET that arrives in one piece. The llhttp binding costs more for one of those than
// routing, handling and answering it together, so a strict subset is recognised here. All else, every
// malformed request included, goes to llhttp, and a property test holds the two to the same reading.
import type { RequestHead } from "./parser.compat.ts";

/** Any header that bears on framing or on the connection, apart from the default, makes a head not simple. */
const SPECIAL = /(?i:host:|content-length:|transfer-encoding:|upgrade:|(?:proxy-)?connection:(?! keep-alive\r))/.source;
const FIELD = /[\w!#$%&'*+.^`|~-]+:[\t -~]*\r\n/.source;
const SIMPLE = new RegExp(
  `^(GET|HEAD) (/[!-~]*) HTTP/1\\.1\\r\\n(?i:host): ([!-~]+)\\r\\n(?:(?!${SPECIAL})${FIELD})*\\r\\n$`,
);

export class SimpleHead implements RequestHead {
  readonly method: string;
  readonly target: string;
  readonly host: string;
  readonly version = "1.1";
  readonly keepAlive = true;
  readonly upgrade = false;
  readonly #text: string;
  #rawHeaders?: string[];

  /** Undefined unless the bytes are exactly one simple request. */
  static read(bytes: Buffer): SimpleHead | undefined {
    const match = SIMPLE.exec(bytes.toString("latin1"));
    return match ? new SimpleHead(match) : undefined;
  }

  private constructor(match: RegExpExecArray) {
    this.#text = match[0];
    this.method = match[1] === "GET" ? "GET" : "HEAD";
    this.target = match[2] as string;
    this.host = match[3] as string;
  }

  get rawHeaders(): string[] {
    this.#rawHeaders ??= fieldsOf(this.#text);
    return this.#rawHeaders;
  }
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
