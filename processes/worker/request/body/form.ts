// Reads the fields and files of a form, in either encoding.
import type * as Busboy from "@fastify/busboy";
import type { UploadedFile } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";
import type { Exchange } from "../../core/exchange.ts";
import { GrowingBuffer } from "../../core/growing-buffer.ts";
import { libraries } from "../../runtime/application/libraries.ts";
import { FormPart, MAX_PARTS, readParts, tooMany } from "./multipart.ts";
import { decodeBytes, type PartHead, parseMediaType } from "./part-head.ts";
import type { RequestBody } from "./request-body.ts";
import type { Spool } from "./spool.ts";

const LEAST_TEXT_LIMIT = 1024 * 1024;

export interface Field {
  name: string;
  value: Buffer;
}

export interface Form {
  fields: Field[];
  files: UploadedFile[];
}

class StoredFile extends FormPart implements UploadedFile {
  declare readonly filename: string;
  readonly size: number;

  constructor(head: PartHead, spool: Spool, start: number, end: number) {
    super(head, () => spool.read(start, end));
    this.size = end - start;
  }
}

export function partsOf(exchange: Exchange, body: RequestBody): AsyncGenerator<FormPart> {
  return readParts(
    libraries.load<typeof Busboy>("@fastify/busboy").Dicer,
    exchange.header("content-type"),
    body.chunks(),
  );
}

/** Takes Latin-1 text, in which each character stands for a byte. */
export function* urlEncodedFields(text: string): Generator<Field> {
  const decode = (part: string): Buffer =>
    Buffer.from(decodeBytes(part.replaceAll("+", " "), /%[\da-f]{2}/gi), "latin1");
  for (const [pair] of text.matchAll(/[^&]+/g)) {
    const mark = pair.includes("=") ? pair.indexOf("=") : pair.length;
    yield { name: decode(pair.slice(0, mark)).toString(), value: decode(pair.slice(mark + 1)) };
  }
}

/** A body of any other type is an empty form. */
export async function readForm(exchange: Exchange, body: RequestBody): Promise<Form> {
  const { bodyDiskOffload, bodyMax } = exchange.service.http;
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
    form.fields = urlEncodedFields(text)
      .take(MAX_PARTS + 1)
      .toArray();
    if (form.fields.length > MAX_PARTS) throw tooMany("fields");
  } else if (type === "multipart/form-data") {
    const spool = body.newSpool();
    for await (const part of partsOf(exchange, body)) {
      if (part.filename === undefined) form.fields.push({ name: part.name, value: await readText(part.chunks()) });
      else form.files.push(await store(part, spool));
    }
    // This is what a browser sends for an input in which no file was chosen.
    form.files = form.files.filter((file) => file.filename !== "" || file.size > 0);
  }
  return form;
}

async function store(part: FormPart, spool: Spool): Promise<UploadedFile> {
  const start = spool.size;
  for await (const chunk of part.chunks()) await spool.append(chunk);
  return new StoredFile(part, spool, start, spool.size);
}
