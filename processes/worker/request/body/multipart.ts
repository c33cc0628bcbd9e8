// Splits a multipart form with the parser inside @fastify/busboy. Busboy itself would skip bad parts in silence.
import { isUtf8 } from "node:buffer";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import type { Dicer } from "@fastify/busboy";
import type { Part } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";
import { CHARSET_FIELD } from "./charset.ts";
import { ChunkedContent } from "./content.ts";
import {
  charsetOf,
  malformedForm,
  namesOf,
  type PartHead,
  type PartHeaders,
  parseMediaType,
  readPartHead,
} from "./part-head.ts";
import { decoderFor } from "./transfer-encoding.ts";

export const MAX_PARTS = 1000;
const MAX_PART_HEAD = 16 * 1024;
const MAX_CHARSET_NAME = 64;
const FEED_SIZE = 64 * 1024;
const BOUNDARY = /^[ -~]{1,200}$/;
/** Turns off the parser's limits, at which it would truncate headers or wait for a reader. This file has its own. */
const NO_LIMITS = { maxHeaderSize: Infinity, maxHeaderPairs: Infinity, partHwm: Number.MAX_SAFE_INTEGER };

interface OpenPart {
  stream: Dicer.PartStream;
  headers?: PartHeaders;
  isAnnounced?: boolean;
}

/** What a form says of its character set. */
interface FormCharset {
  /** From its _charset_ field, once that has come. */
  field?: string;
  /** From its content-type. No standard has one there, and clients add it whatever their fields are in. */
  header?: string;
}

export class FormPart extends ChunkedContent implements Part {
  readonly name: string;
  readonly filename: string | undefined;
  readonly type: string;
  readonly chunks: () => AsyncIterable<Buffer>;
  readonly #head: PartHead;
  readonly #form: FormCharset;

  constructor(head: PartHead, form: FormCharset, chunks: () => AsyncIterable<Buffer>) {
    super();
    const { name, filename } = namesOf(head, form.field ?? form.header);
    this.name = name;
    this.filename = filename;
    this.type = head.type;
    this.chunks = chunks;
    this.#head = head;
    this.#form = form;
  }

  /** The same part with its content kept elsewhere, and its names read by all that the form has said since. */
  keptAs(chunks: () => AsyncIterable<Buffer>): FormPart {
    return new FormPart(this.#head, this.#form, chunks);
  }

  charsetOf(bytes: Buffer): string | undefined {
    const own = charsetOf(this.type);
    if (own || this.filename !== undefined) return own;
    return this.#form.field ?? (isUtf8(bytes) ? undefined : this.#form.header);
  }
}

/** What is left unread of a part is skipped when the next is asked for. */
export async function* readParts(
  Parser: typeof Dicer,
  contentType: string | undefined,
  body: AsyncIterable<Buffer>,
): AsyncGenerator<FormPart> {
  const pieces = split(new Parser({ boundary: boundaryOf(contentType), ...NO_LIMITS }), body);
  const form: FormCharset = { header: charsetOf(contentType) };
  /** The start of the current part, if it is the one that names the character set. */
  let charsetName: Buffer[] | undefined;
  let piece: PartHead | Buffer | undefined;
  /** The part that may be read. */
  let current: PartHead | undefined;
  const advance = async (): Promise<void> => {
    piece = (await pieces.next()).value;
    if (Buffer.isBuffer(piece) && charsetName && charsetName.length < MAX_CHARSET_NAME) {
      charsetName.push(Buffer.from(piece.subarray(0, MAX_CHARSET_NAME)));
    }
  };

  async function* contentOf(head: PartHead, isTaken: boolean): AsyncGenerator<Buffer> {
    while (!isTaken && current === head) {
      await advance();
      if (!Buffer.isBuffer(piece)) return;
      yield piece;
    }
    throw new Error("a part can be read only once, and only until the next is asked for");
  }

  try {
    for (await advance(); piece; ) {
      const head = piece as PartHead;
      let readers = 0;
      current = head;
      const decode = decoderFor(head.transferEncoding);
      const part = new FormPart(head, form, () => decode(contentOf(head, readers++ > 0)));
      charsetName = part.name === CHARSET_FIELD && part.filename === undefined && !form.field ? [] : undefined;
      yield part;
      current = undefined;
      while (piece === head || Buffer.isBuffer(piece)) await advance();
      if (charsetName) form.field = (await text(decode(Readable.from(charsetName)))).trim() || undefined;
    }
  } finally {
    current = undefined;
    await pieces.return(undefined);
  }
}

function boundaryOf(contentType: string | undefined): string {
  const type = parseMediaType(contentType);
  if (type?.essence !== "multipart/form-data") throw new RequestError(415, "the body must be multipart/form-data");
  const boundary = type.params.get("boundary") ?? "";
  if (!BOUNDARY.test(boundary)) throw malformedForm("its content-type has no usable boundary");
  return boundary;
}

/** Yields each part's head and then its content. It ends only if the form is whole. */
async function* split(parser: Dicer, body: AsyncIterable<Buffer>): AsyncGenerator<PartHead | Buffer, undefined> {
  const open: OpenPart[] = [];
  let count = 0;
  /** Bytes that have been fed since anything came out. */
  let overhead = 0;
  const isWhole = new Promise((resolve) => parser.on("finish", () => resolve(true)).on("error", () => resolve(false)));
  parser.on("part", (stream) => {
    const part: OpenPart = { stream };
    // The parser reports the same error.
    stream.on("error", () => {}).on("header", (headers) => Object.assign(part, { headers }));
    open.push(part);
  });

  for await (const chunk of body) {
    for (let start = 0; start < chunk.length; start += FEED_SIZE) {
      overhead += feed(parser, chunk.subarray(start, start + FEED_SIZE));
      for (const part of open) {
        if (!part.headers && part === open.at(-1)) break;
        if (!part.isAnnounced || part.stream.readableLength > 0) overhead = 0;
        if (!part.isAnnounced && ++count > MAX_PARTS) throw tooMany("parts");
        if (!part.isAnnounced) yield headOf(part);
        for (let bytes = part.stream.read(); bytes; bytes = part.stream.read()) yield bytes;
      }
      open.splice(0, open.length - 1);
      if (overhead > MAX_PART_HEAD + FEED_SIZE) throw oversizedHead();
    }
  }
  parser.end();
  if (!(await isWhole)) throw malformedForm("it ends before its last boundary");
  if (open[0] && !open[0].headers) throw malformedForm("a part has no headers");
}

/** Returns how many bytes it took. */
function feed(parser: Dicer, bytes: Buffer): number {
  try {
    // It closes itself at the last boundary.
    if (parser.writable) parser.write(bytes);
    return bytes.length;
  } catch {
    throw malformedForm("it goes on after its last boundary");
  }
}

function headOf(part: OpenPart): PartHead {
  const { headers = {} } = part;
  if (Object.entries(headers).flat(2).join("").length > MAX_PART_HEAD) throw oversizedHead();
  part.isAnnounced = true;
  return readPartHead(headers);
}

function oversizedHead(): RequestError {
  return new RequestError(413, `a part of the form has more than ${MAX_PART_HEAD} bytes of headers`);
}

export function tooMany(things: string): RequestError {
  return new RequestError(413, `the form has more than ${MAX_PARTS} ${things}`);
}
