import { isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import type { Content } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";
import { messageOf } from "../../../../base/errors.ts";
import { checkJsonDepth } from "../../../../base/json-depth.ts";
import { GrowingBuffer } from "../../core/growing-buffer.ts";
import type { HeldChunk } from "../../core/held-chunk.ts";
import { decodeStrictly, decodeText } from "./charset.ts";

/** Implements Content on top of `chunks`, which each subclass supplies. */
export abstract class ChunkedContent implements Content {
  abstract chunks(): AsyncIterable<Buffer>;

  /** The character set that the client gave for these, its whole bytes. */
  protected abstract charsetOf(bytes: Buffer): string | undefined;

  /** The bytes, if they can be had without waiting. */
  protected get whole(): HeldChunk | undefined {
    return undefined;
  }

  async bytes(): Promise<Buffer> {
    const buffer = new GrowingBuffer();
    for await (const chunk of this.chunks()) buffer.append(chunk);
    return buffer.bytes;
  }

  async text(): Promise<string> {
    const bytes = this.whole?.bytes ?? (await this.bytes());
    return decodeText(bytes, this.charsetOf(bytes));
  }

  async json<T>(): Promise<T> {
    const { whole } = this;
    const content = whole ? (whole.ascii ?? whole.bytes) : await this.bytes();
    try {
      const text = typeof content === "string" ? content : this.#decodeJson(content);
      if (text === undefined) throw new Error("it is not valid in its character set");
      checkJsonDepth(text);
      return JSON.parse(text.startsWith("\ufeff") ? text.slice(1) : text);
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

  /** JSON is UTF-8 whatever a client's default label says, so the label counts only where it cannot be that. */
  #decodeJson(bytes: Buffer): string | undefined {
    const isStandard = isUtf8(bytes) && bytes[0] !== 0 && bytes[1] !== 0;
    return isStandard ? bytes.toString() : decodeStrictly(bytes, this.charsetOf(bytes));
  }
}
