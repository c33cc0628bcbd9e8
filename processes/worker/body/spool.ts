import type { FileHandle } from "node:fs/promises";
import type { HttpSettings } from "../../../settings/model.ts";
import { noteGarbage } from "../connection/garbage.ts";
import { logError } from "../log/errors.ts";
import { GrowingBuffer } from "./growing-buffer.ts";
import { openUnnamedFile } from "./unnamed-file.ts";

const READ_SIZE = 64 * 1024;

/** Node ends the process if it collects an open handle, as it would that of a handler which never returns. */
const openFiles = new Set<FileHandle>();

/** Bytes that are kept for the length of a request: in memory, and beyond http_body_disk_offload in a file. */
export class Spool {
  size = 0;
  readonly #http: HttpSettings;
  readonly #expectedSize: number;
  #memory = new GrowingBuffer();
  #file?: FileHandle;
  #isReleased = false;

  constructor(http: HttpSettings, expectedSize: number = 0) {
    this.#http = http;
    this.#expectedSize = expectedSize;
  }

  /** One call at a time. */
  async append(chunk: Buffer): Promise<void> {
    const size = this.size + chunk.length;
    const threshold = this.#http.bodyDiskOffload;
    if (!this.#file && threshold > 0 && Math.max(size, this.#expectedSize) > threshold) await this.#moveToDisk();
    if (this.#file) await this.#openFile().writeFile(chunk);
    else this.#memory.append(chunk);
    this.size = size;
  }

  async *read(start: number = 0, end: number = this.size): AsyncGenerator<Buffer> {
    if (!this.#file && start < end) yield this.#memory.bytes.subarray(start, end);
    for (let position = start; this.#file && position < end; ) {
      const buffer = Buffer.allocUnsafe(Math.min(READ_SIZE, end - position));
      const { bytesRead } = await this.#openFile().read(buffer, 0, buffer.length, position);
      if (bytesRead === 0) throw new Error("the temporary file of a request's body has been cut short");
      position += bytesRead;
      noteGarbage(bytesRead);
      yield buffer.subarray(0, bytesRead);
    }
  }

  release(): void {
    this.#isReleased = true;
    if (!this.#file || !openFiles.delete(this.#file)) return;
    this.#file.close().catch((error) => logError("closing a temporary file failed", error));
  }

  async #moveToDisk(): Promise<void> {
    this.#file = await openUnnamedFile(this.#http.bodyDiskPath);
    openFiles.add(this.#file);
    if (this.#isReleased) this.release();
    await this.#openFile().writeFile(this.#memory.bytes);
    this.#memory = new GrowingBuffer();
  }

  #openFile(): FileHandle {
    if (!this.#file || this.#isReleased) throw new Error("the request is over, and its body is gone");
    return this.#file;
  }
}
