// Compresses each version of a file once, on the thread pool.
import { read } from "node:fs";
import { promisify } from "node:util";
import { type Content, type HeldContent, isSettled } from "./content.ts";
import { fileLibraries } from "./libraries.ts";
import { cache } from "./lookup.ts";

export type Coding = "br" | "gzip";

export const MIN_SIZE = 256;
const MAX_SIZE = 8 * 1024 * 1024;
/** With more than this waiting, files go out as they are. */
const MAX_QUEUED_BYTES = 32 * 1024 * 1024;
/** Higher ones take several times as long for a few per cent, and a client is waiting. */
const BROTLI_QUALITY = 5;

/** The result gives those of the `offered` codings that a client ranks at least as high as identity, best first. */
export function createNegotiation<T extends string>(offered: readonly T[]): (header: string) => readonly T[] {
  const preferred = [...offered, "identity"];
  // A cache on the hot path: most clients send the same header, and negotiating it is slow.
  let last = { header: "", codings: [] as T[] };
  return (header) => {
    if (header !== last.header) {
      const negotiator = new (fileLibraries().Negotiator)({ headers: { "accept-encoding": header } });
      const accepted = [...negotiator.encodings(preferred, { preferred }), "identity"];
      last = { header, codings: accepted.slice(0, accepted.indexOf("identity")) as T[] };
    }
    return last.codings;
  };
}

export const acceptedCodings: (header: string) => readonly Coding[] = createNegotiation(["br", "gzip"]);

/** Runs one job at a time, which leaves the rest of the thread pool to the application. */
class Compressor {
  readonly #jobs = new Map<string, Promise<HeldContent | undefined>>();
  #queuedBytes = 0;
  #lastJob: Promise<unknown> = Promise.resolve();

  /** There is a promise only while the work is being done. The content's descriptor must stay open until it settles. */
  compress(content: Content, coding: Coding): HeldContent | Promise<HeldContent | undefined> | undefined {
    if (content.size < MIN_SIZE || content.size > MAX_SIZE) return undefined;
    const key = `${content.tag} ${coding}`;
    const known = cache.get(key) ?? this.#jobs.get(key);
    if (known || this.#queuedBytes + content.size > MAX_QUEUED_BYTES) return known;

    this.#queuedBytes += content.size;
    const job = this.#lastJob
      .then(() => compressInto(key, content, coding))
      .finally(() => {
        this.#queuedBytes -= content.size;
        this.#jobs.delete(key);
      });
    this.#jobs.set(key, job);
    // The job's own callers get its failure, so the queue ignores it.
    this.#lastJob = Promise.allSettled([job]).then(() => {});
    return job;
  }
}

export const compressor: Compressor = new Compressor();

async function compressInto(key: string, content: Content, coding: Coding): Promise<HeldContent | undefined> {
  const { size, tag, lastModified, stats } = content;
  // A large file's tag comes from its timestamps, so it may not change if the file is written again at once.
  const isTagReliable = content.bytes !== undefined || isSettled(stats);
  const original = content.bytes ?? (await readLarge(content.fd, size));
  if (original.length !== size) return undefined;
  // The copy lets go of the larger buffer that zlib wrote into.
  const bytes = new Uint8Array(await encode(original, coding));
  const result = { bytes, size: bytes.length, tag, lastModified, stats };
  if (isTagReliable) cache.set(key, result);
  return result;
}

async function readLarge(fd: number, size: number): Promise<Buffer> {
  const { buffer, bytesRead } = await promisify(read)(fd, Buffer.allocUnsafeSlow(size), 0, size, 0);
  return buffer.subarray(0, bytesRead);
}

function encode(bytes: Uint8Array, coding: Coding): Promise<Buffer> {
  const { brotliCompress, constants, gzip } = process.getBuiltinModule("node:zlib");
  if (coding === "gzip") return promisify(gzip)(bytes);
  const params = { [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY, [constants.BROTLI_PARAM_SIZE_HINT]: bytes.length };
  return promisify(brotliCompress)(bytes, { params });
}
