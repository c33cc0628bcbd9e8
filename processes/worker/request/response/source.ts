// Gives all streamed bodies one interface, and sends them with backpressure.
import type { Blob } from "node:buffer";
import type { Readable } from "node:stream";
import { noteGarbage } from "../../../../native/garbage.compat.ts";
import type { Exchange } from "../../core/exchange.ts";
import { logFailure } from "./failure.ts";

/** The connection copies what it is given, so it is given this much at a time. */
export const PIECE_SIZE: number = 64 * 1024;
/** How long a client that has half closed its connection is kept while the source produces nothing. */
const HALF_CLOSE_GRACE = 1000;

export interface Source {
  next(): Promise<Partial<IteratorResult<unknown>>> | IteratorResult<unknown>;
  /** Frees what it holds, even if it has not been started, or is being waited for. */
  return?(value?: unknown): unknown;
}

export function isIterable(value: object): value is AsyncIterable<unknown> | Iterator<unknown> {
  return Symbol.asyncIterator in value || value instanceof Iterator;
}

/** The source is released when the exchange finishes, however that comes about. */
export function openSource(exchange: Exchange, body: AsyncIterable<unknown> | Iterator<unknown>): Source {
  const source = sourceOf(body);
  exchange.onFinish(() => {
    Promise.try(() => source.return?.()).catch((error) => logFailure(exchange, error, "closing a response's body"));
  });
  return source;
}

/** Avoids the iterators of web and Node streams for closing, because their `return` waits for the next chunk. */
function sourceOf(body: AsyncIterable<unknown> | Iterator<unknown>): Source {
  if ("getReader" in body) {
    const reader = (body as ReadableStream).getReader();
    // Cancelling one that has failed only repeats the failure.
    return { next: () => reader.read(), return: () => reader.cancel().catch(() => {}) };
  }
  const iterator = Symbol.asyncIterator in body ? body[Symbol.asyncIterator]() : body;
  if (!("pipe" in body)) return iterator;
  // Its errors come through the iterator, and those that come later must not end the worker.
  const stream = (body as Readable).on("error", () => {});
  return { next: () => iterator.next(), return: () => stream.destroy() };
}

/** A Blob's own stream would copy all of it at once. */
export async function* piecesOfBlob(blob: Blob): AsyncGenerator<Uint8Array> {
  for (let start = 0; start < blob.size; start += PIECE_SIZE) yield await blob.slice(start, start + PIECE_SIZE).bytes();
}

/** Sends all that the source has. `begin` is called when its first chunk or its end is at hand. */
export async function drain(
  exchange: Exchange,
  source: Source,
  encode: (value: unknown) => string | Uint8Array,
  begin?: () => boolean,
): Promise<void> {
  const watch = watchForDisconnect(exchange);
  try {
    while (!exchange.isFinished) {
      watch.waitingSince = performance.now();
      const { done, value } = await source.next();
      watch.waitingSince = Number.POSITIVE_INFINITY;
      const chunk = done ? "" : encode(value);
      noteGarbage(chunk.length);
      if (exchange.status === 0) begin?.();
      if (done) exchange.end();
      else if (chunk.length > PIECE_SIZE) await writeInPieces(exchange, chunk);
      else if (!exchange.write(chunk)) await exchange.whenDrained();
    }
  } catch (error) {
    // A Node stream throws this once it has been released, which is no failure.
    if (!exchange.isFinished || (error as NodeJS.ErrnoException)?.code !== "ERR_STREAM_PREMATURE_CLOSE") throw error;
  }
}

export async function writeInPieces(exchange: Exchange, whole: string | Uint8Array): Promise<void> {
  for (let start = 0; start < whole.length && !exchange.isFinished; ) {
    let end = start + PIECE_SIZE;
    // A surrogate pair stays in one piece.
    if (typeof whole === "string" && (whole.codePointAt(end - 1) ?? 0) > 0xffff) end++;
    const piece = typeof whole === "string" ? whole.slice(start, end) : whole.subarray(start, end);
    start = end;
    if (!exchange.write(piece)) await exchange.whenDrained();
  }
}

/** Aborts if the client has half closed and the source is idle. Only a write would show whether it has fully gone. */
function watchForDisconnect(exchange: Exchange): { waitingSince: number } {
  const watch = { waitingSince: Number.POSITIVE_INFINITY };
  const start = (): void => {
    const timer = setInterval(() => {
      if (performance.now() - watch.waitingSince >= HALF_CLOSE_GRACE) exchange.abort();
    }, HALF_CLOSE_GRACE / 4);
    exchange.onFinish(() => clearInterval(timer));
  };
  exchange.disconnectSignal.listen(start);
  return watch;
}
