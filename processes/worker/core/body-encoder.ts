// Compresses the body of one response.
import type { Transform } from "node:stream";
import { lazy } from "../../../base/lazy.ts";
import { compressSync } from "./zlib.compat.ts";

export type ContentCoding = "zstd" | "br" | "gzip";

/** A window of 256 KiB bounds what a slow response holds. */
const WINDOW_BITS = 18;
/** Above this much input in one turn of the event loop, the writer waits, so that other requests go on. */
const TURN_BUDGET = 256 * 1024;
const NO_BYTES = new Uint8Array();

interface Codec {
  create(): Transform;
  whole(body: string | Uint8Array): Buffer;
  /** The library's three operations. */
  add: number;
  flush: number;
  finish: number;
}

/** Low levels, because the event loop does the work. */
const codecs = lazy((): Record<ContentCoding, Codec> => {
  const zlib = process.getBuiltinModule("node:zlib");
  const { constants: c } = zlib;
  const gzip = { level: 4 };
  const br = { params: { [c.BROTLI_PARAM_QUALITY]: 3, [c.BROTLI_PARAM_LGWIN]: WINDOW_BITS } };
  const zstd = { params: { [c.ZSTD_c_compressionLevel]: 1, [c.ZSTD_c_windowLog]: WINDOW_BITS } };
  return {
    gzip: {
      create: () => zlib.createGzip(gzip),
      whole: (body) => zlib.gzipSync(body, gzip),
      add: c.Z_NO_FLUSH,
      flush: c.Z_SYNC_FLUSH,
      finish: c.Z_FINISH,
    },
    br: {
      create: () => zlib.createBrotliCompress(br),
      whole: (body) => zlib.brotliCompressSync(body, br),
      add: c.BROTLI_OPERATION_PROCESS,
      flush: c.BROTLI_OPERATION_FLUSH,
      finish: c.BROTLI_OPERATION_FINISH,
    },
    zstd: {
      create: () => zlib.createZstdCompress(zstd),
      whole: (body) => zlib.zstdCompressSync(body, zstd),
      add: c.ZSTD_e_continue,
      flush: c.ZSTD_e_flush,
      finish: c.ZSTD_e_end,
    },
  };
});

export function encodeWhole(coding: ContentCoding, body: string | Uint8Array): Buffer {
  return codecs()[coding].whole(body);
}

/** All that is written in one turn of the event loop is flushed at its end, so no chunk waits for the next. */
export class BodyEncoder {
  readonly #codec: Codec;
  readonly #stream: Transform;
  readonly #send: (bytes: Buffer) => boolean;
  readonly #onDrain: () => void;
  #flush?: NodeJS.Immediate;
  #unflushed = 0;
  #hasRoom = true;

  /** `send` returns false if the client is behind. */
  constructor(coding: ContentCoding, send: (bytes: Buffer) => boolean, onDrain: () => void) {
    this.#codec = codecs()[coding];
    // compressSync throws the same error.
    this.#stream = this.#codec.create().on("error", () => {});
    this.#send = send;
    this.#onDrain = onDrain;
  }

  /** Returns false if the caller should wait for `onDrain`. */
  write(chunk: string | Uint8Array): boolean {
    const bytes = typeof chunk === "string" ? Buffer.from(chunk) : chunk;
    this.#flush ??= setImmediate(() => this.#endTurn());
    this.#unflushed += bytes.length;
    this.#run(bytes, this.#codec.add);
    return this.#hasRoom && this.#unflushed < TURN_BUDGET;
  }

  /** The client has caught up. */
  resume(): void {
    this.#hasRoom = true;
  }

  end(): void {
    this.#run(NO_BYTES, this.#codec.finish);
  }

  close(): void {
    clearImmediate(this.#flush);
    this.#stream.destroy();
  }

  #endTurn(): void {
    this.#flush = undefined;
    this.#unflushed = 0;
    this.#run(NO_BYTES, this.#codec.flush);
    if (this.#hasRoom) this.#onDrain();
  }

  #run(input: Uint8Array, operation: number): void {
    compressSync(this.#stream, input, operation, (bytes) => {
      this.#hasRoom = this.#send(bytes);
    });
  }
}
