import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import type { Content } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";
import { messageOf } from "../../../../base/errors.ts";
import { GrowingBuffer } from "../../core/growing-buffer.ts";

const UTF8 = new TextDecoder("utf-8", { fatal: true });

/** Implements Content on top of `chunks`, which each subclass supplies. */
export abstract class ChunkedContent implements Content {
  abstract chunks(): AsyncIterable<Buffer>;

  async bytes(): Promise<Buffer> {
    const buffer = new GrowingBuffer();
    for await (const chunk of this.chunks()) buffer.append(chunk);
    return buffer.bytes;
  }

  async text(): Promise<string> {
    return (await this.bytes()).toString();
  }

  async json<T>(): Promise<T> {
    const bytes = await this.bytes();
    try {
      return JSON.parse(UTF8.decode(bytes));
    } catch (error) {
      throw new RequestError(400, `the body is not JSON: ${messageOf(error)}`);
    }
  }

  stream(): Readable {
    // A client that breaks its upload off must not end the worker, even if the reader only pipes.
    return Readable.from(this.chunks(), { objectMode: false }).on("error", () => {});
  }

  async sha256(): Promise<string> {
    const hash = createHash("sha256");
    for await (const chunk of this.chunks()) hash.update(chunk);
    return hash.digest("hex");
  }
}
