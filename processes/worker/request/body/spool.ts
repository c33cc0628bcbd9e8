import type { FileHandle } from "node:fs/promises";
import { noteGarbage } from "../../../../native/garbage.compat.ts";
import type { HttpSettings } from "../../../../settings/model.ts";
import { GrowingBuffer } from "../../core/growing-buffer.ts";
import { logError } from "../../core/log-error.ts";
import { openUnnamedFile } from "./unnamed-file.ts";

/** Each read or write is a trip to the thread pool, so small chunks are gathered first. */
const BLOCK_SIZE = 256 * 1024;

/** Node ends the process if it collects an open handle, as it would that of a handler which never returns. */
const openFiles = new Set<FileHandle>();

/** Bytes that are kept for the length of a request: in memory, and beyond http_body_disk_offload in a file. */
export class Spool {
  size = 0;
  readonly #http: HttpSettings;
  readonly #expectedSize: number;
  /** What follows the bytes that are in the file. */
  #tail = new GrowingBuffer();
  #file?: FileHandle;
  #written = 0;
  #isReleased = false;

  constructor(http: HttpSettings, expectedSize: number = 0) {
    this.#http = http;
    this.#expectedSize = expectedSize;
  }

  /** One call at a time. */
  async append(chunk: Buffer): Promise<void> {
    const threshold = this.#http.bodyDiskOffload;
    this.#tail.append(chunk);
    this.size += chunk.length;
    const isLarge = threshold > 0 && Math.max(this.size, this.#expectedSize) > threshold;
    if (isLarge && this.size - this.#written >= Math.min(BLOCK_SIZE, threshold)) await this.#writeTail();
  }

  async *read(start: number = 0, end: number = this.size): AsyncGenerator<Buffer> {
    const endInFile = Math.min(end, this.#written);
    let position = start;
    while (position < endInFile) {
      const buffer = Buffer.allocUnsafe(Math.min(BLOCK_SIZE, endInFile - position));
      const { bytesRead } = await this.#openFile().read(buffer, 0, buffer.length, position);
      if (bytesRead === 0) throw new Error("the temporary file of a request's body has been cut short");
      position += bytesRead;
      noteGarbage(bytesRead);
      yield buffer.subarray(0, bytesRead);
    }
    if (position < end) yield this.#tail.bytes.subarray(position - this.#written, end - this.#written);
  }

  release(): void {
    this.#isReleased = true;
    if (!this.#file || !openFiles.delete(this.#file)) return;
    this.#file.close().catch((error) => logError("closing a temporary file failed", error));
  }

  async #writeTail(): Promise<void> {
    if (!this.#file) {
      this.#file = await openUnnamedFile(this.#http.bodyDiskPath);
      openFiles.add(this.#file);
      if (this.#isReleased) this.release();
    }
    await this.#openFile().writeFile(this.#tail.bytes);
    this.#written = this.size;
    this.#tail = new GrowingBuffer();
  }

  #openFile(): FileHandle {
    if (!this.#file || this.#isReleased) throw new Error("the request is over, and its body is gone");
    return this.#file;
  }
}
