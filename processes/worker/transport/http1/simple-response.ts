// Most responses have a head that arrives in one piece and states the body's length. That strict subset is read here,
// and its body is passed on uncopied. All else, every malformed response included, goes to llhttp, and a property test
// holds the two to the same reading.
import { endToEndHeaders } from "../../core/hop-by-hop.ts";
import type { ResponseHead } from "./response-parser.compat.ts";

const MAX_SIMPLE_HEAD = 8192;
/** Enough for most heads, so that little of a large body becomes text. */
const FIRST_LOOK = 1024;
const SPECIAL =
  /(?i:transfer-encoding:|upgrade:|(?:proxy-)?connection:(?! keep-alive\r)|content-length:(?! \d{1,15}\r))/.source;
const FIELD = /[\w!#$%&'*+.^`|~-]+:[\t -~]*\r\n/.source;
const SIMPLE = new RegExp(`HTTP/1\\.1 [2-5]\\d\\d [ -~]*\\r\\n(?:(?!${SPECIAL})${FIELD})*\\r\\n`, "y");
const STATUS_AT = "HTTP/1.1 ".length;

export interface SimpleResponse extends ResponseHead {
  readonly length: number;
  /** The head as it was sent. */
  readonly text: string;
}

export class SimpleResponseReader {
  /** Consecutive responses often have the same head. */
  #last?: SimpleResponse;

  /** Undefined unless the bytes start with a whole, simple head. */
  read(bytes: Buffer): SimpleResponse | undefined {
    const last = this.#last;
    if (last && bytes.toString("latin1", 0, last.text.length) === last.text) return last;
    const text = headIn(bytes, FIRST_LOOK) ?? (bytes.length > FIRST_LOOK ? headIn(bytes, MAX_SIMPLE_HEAD) : undefined);
    this.#last = text === undefined ? undefined : responseOf(text);
    return this.#last;
  }
}

function responseOf(text: string): SimpleResponse | undefined {
  const fields: string[] = [];
  let length: number | undefined;
  for (let start = text.indexOf("\n") + 1; start < text.length - 2; ) {
    const colon = text.indexOf(":", start);
    const end = text.indexOf("\r", colon);
    const name = text.slice(start, colon).toLowerCase();
    const value = text.slice(colon + 1, end).trim();
    if (name === "content-length") {
      if (length !== undefined) return undefined;
      length = Number(value);
    }
    fields.push(name, value);
    start = end + 2;
  }
  if (length === undefined) return undefined;
  const status = Number(text.slice(STATUS_AT, STATUS_AT + 3));
  return { status, fields, headers: endToEndHeaders(fields), length, keepAlive: true, upgrade: false, text };
}

function headIn(bytes: Buffer, limit: number): string | undefined {
  const text = bytes.toString("latin1", 0, limit);
  SIMPLE.lastIndex = 0;
  return SIMPLE.test(text) ? text.slice(0, SIMPLE.lastIndex) : undefined;
}
