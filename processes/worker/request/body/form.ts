// Reads the fields and files of a form, in either encoding.
import type * as Busboy from "@fastify/busboy";
import type { UploadedFile } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";
import type { Exchange } from "../../core/exchange.ts";
import { GrowingBuffer } from "../../core/growing-buffer.ts";
import { libraries } from "../../runtime/application/libraries.ts";
import { CHARSET_FIELD, decodeName, decodeStrictly } from "./charset.ts";
import { type FormPart, MAX_PARTS, readParts, tooMany } from "./multipart.ts";
import { charsetOf, decodeBytes, parseMediaType } from "./part-head.ts";
import type { RequestBody } from "./request-body.ts";

const LEAST_TEXT_LIMIT = 1024 * 1024;
const CHARSET_PAIR = new RegExp(`(?:^|&)${CHARSET_FIELD}=([\\w.-]{1,64})(?:&|$)`);

export interface Field {
  name: string;
  /** Undefined if it is not valid in its character set. */
  value: string | undefined;
}

export interface Form {
  fields: Field[];
  files: UploadedFile[];
}

export function partsOf(exchange: Exchange, body: RequestBody): AsyncGenerator<FormPart> {
  return readParts(
    libraries.load<typeof Busboy>("@fastify/busboy").Dicer,
    exchange.header("content-type"),
    body.chunks(),
  );
}

/** Takes Latin-1 text, in which each character stands for a byte. */
export function* urlEncodedFields(text: string, declaredCharset?: string): Generator<Field> {
  const named = declaredCharset ?? CHARSET_PAIR.exec(text)?.[1];
  // Percent-encoding needs ASCII to stand for itself, so a page in UTF-16 sends UTF-8.
  const charset = named && /^utf-16/i.test(named) ? undefined : named;
  const decode = (part: string): Buffer =>
    Buffer.from(decodeBytes(part.replaceAll("+", " "), /%[\da-f]{2}/gi), "latin1");
  for (const [pair] of text.matchAll(/[^&]+/g)) {
    const mark = pair.includes("=") ? pair.indexOf("=") : pair.length;
    yield {
      name: decodeName(decode(pair.slice(0, mark)), charset),
      value: decodeStrictly(decode(pair.slice(mark + 1)), charset),
    };
  }
}

/** A body of any other type is an empty form. */
export async function readForm(exchange: Exchange, body: RequestBody): Promise<Form> {
  const { bodyDiskOffload } = exchange.service.http;
  const bodyMax = exchange.body?.limit ?? 0;
  // Fields are held in memory, so they share the limit on a body that is held there.
  const limit = Math.max(bodyDiskOffload || bodyMax, LEAST_TEXT_LIMIT);
  let total = 0;
  async function readText(chunks: AsyncIterable<Buffer>): Promise<Buffer> {
    const text = new GrowingBuffer();
    for await (const chunk of chunks) {
      total += chunk.length;
      if (total > limit) throw new RequestError(413, `the form's fields take more than ${limit} bytes`);
      text.append(chunk);
    }
    return text.bytes;
  }

  const form: Form = { fields: [], files: [] };
  const type = exchange.body && parseMediaType(exchange.header("content-type"))?.essence;
  if (type === "application/x-www-form-urlencoded") {
    const text = (await readText(body.chunks())).toString("latin1");
    form.fields = urlEncodedFields(text, charsetOf(exchange.header("content-type")))
      .take(MAX_PARTS + 1)
      .toArray();
    if (form.fields.length > MAX_PARTS) throw tooMany("fields");
  } else if (type === "multipart/form-data") {
    const spool = body.newSpool();
    const fields = new Map<FormPart, Buffer>();
    const files = new Map<FormPart, [start: number, end: number]>();
    for await (const part of partsOf(exchange, body)) {
      const start = spool.size;
      if (part.filename === undefined) fields.set(part, await readText(part.chunks()));
      else for await (const chunk of part.chunks()) await spool.append(chunk);
      // A browser sends a file with neither for an input in which none was chosen.
      if (part.filename || spool.size > start) files.set(part, [start, spool.size]);
    }
    // Only now is the form's character set known, since any field may name it.
    for (const [part, bytes] of fields) {
      form.fields.push({ name: part.keptAs(part.chunks).name, value: decodeStrictly(bytes, part.charsetOf(bytes)) });
    }
    for (const [part, [start, end]] of files) {
      form.files.push(
        Object.assign(
          part.keptAs(() => spool.read(start, end)),
          { size: end - start },
        ) as UploadedFile,
      );
    }
  }
  return form;
}
