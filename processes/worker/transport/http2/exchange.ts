import { read } from "node:fs";
import { promisify } from "node:util";
import { noteGarbage } from "../../../../native/garbage.compat.ts";
import { LARGE_OUTPUT } from "../../core/client-connection.ts";
import { Exchange, type Service } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import type { Connection } from "../connection/connection.ts";
import { fieldLines, type Http2Head } from "./head.ts";
import { ErrorCode, PIECE_SIZE, type Stream, type StreamListener } from "./stream.ts";

/** How long the rest of a request's body is discarded after the response, before the client is told to stop. */
const LINGER = 2000;

const readAt = promisify(read);

export interface StreamOwner {
  readonly connection: Connection;
  readonly service: Service;
  noteProgress?(): void;
  noteReset?(): void;
}

/** A request and its response on an HTTP/2 stream. */
export class Http2Exchange extends Exchange implements StreamListener {
  protected readonly stream: Stream;
  readonly #owner: StreamOwner;
  #linger?: NodeJS.Timeout;
  /** Where the response begins in the connection's output. */
  #position = 0;
  #isClosed = false;
  #onClosed?: () => void;

  constructor(owner: StreamOwner, stream: Stream, head: Http2Head) {
    super(owner.connection, owner.service, head);
    this.#owner = owner;
    this.stream = stream;
    this.fault = head.fault;
    stream.listener = this;
    if (head.upgrade) {
      stream.setReading(false);
    } else if (!stream.hasInputEnded) {
      const length = this.header("content-length");
      this.expectBody(length === undefined ? undefined : Number(length));
    }
  }

  head(trailers: string[]): void {
    if (this.body) this.body.trailers = trailers;
  }

  data(chunk: Buffer): void {
    this.receiveBody(chunk);
  }

  ended(): void {
    this.endBody();
  }

  progressed(): void {
    const { stream } = this;
    this.#owner.noteProgress?.();
    if (!stream.isCongested) this.drained();
    if (stream.isSent && !stream.hasInputEnded) this.#linger = setTimeout(() => stream.reset(ErrorCode.none), LINGER);
  }

  closed(): void {
    if (this.#linger) clearTimeout(this.#linger);
    this.#isClosed = true;
    this.#onClosed?.();
    if (this.isFinished) return;
    this.lost();
    this.#owner.noteReset?.();
  }

  whenSent(callback: (bytes: number) => void): void {
    // A stream closes while its last frame is being made, before that is written to the connection.
    this.#onClosed = () =>
      queueMicrotask(() => this.#owner.connection.whenSent(this.#position, this.stream.framedBytes, callback));
    if (this.#isClosed) this.#onClosed();
  }

  protected writeWhole(headers: HeaderList, length: number | undefined, body: string | Uint8Array, size: number): void {
    this.stream.respond(this.#head(headers, length), size > 0);
    this.stream.end(body, size);
  }

  protected writeHead(headers: HeaderList, length: number | undefined): void {
    this.stream.respond(this.#head(headers, length), true);
  }

  protected writeChunk(chunk: string | Uint8Array, size: number): boolean {
    noteGarbage(size);
    return this.stream.write(chunk, size);
  }

  protected async writeFile(fd: number, offset: number, length: number): Promise<void> {
    const piece = Buffer.allocUnsafe(Math.min(PIECE_SIZE, length));
    for (let done = 0; done < length && !this.isFinished; ) {
      const { bytesRead } = await readAt(fd, piece, 0, Math.min(piece.length, length - done), offset + done);
      // The file has shrunk, so its promised length cannot be kept.
      if (bytesRead === 0) return this.abort();
      if (this.stream.isCongested) await this.whenDrained();
      this.writeChunk(piece.subarray(0, bytesRead), bytesRead);
      done += bytesRead;
    }
  }

  protected writeEnd(trailers: HeaderList): void {
    this.stream.endWithTrailers(fieldLines(trailers));
  }

  protected writeEarlyHints(headers: HeaderList): void {
    this.stream.inform(`:status: 103\r\n${fieldLines(headers)}`);
  }

  protected writeContinue(): void {
    this.stream.inform(":status: 100\r\n");
  }

  protected cutOff(): void {
    this.stream.reset(ErrorCode.internal);
  }

  protected setBodyFlowing(flowing: boolean): void {
    this.stream.setReading(flowing);
  }

  protected release(): void {
    if (this.bytesSent > LARGE_OUTPUT) this.#owner.connection.lastDownload = `${this.method} ${this.path}`;
    if (this.stream.listener === this) this.stream.setReading(true);
  }

  #head(headers: HeaderList, length: number | undefined): string {
    this.#position = this.#owner.connection.queued;
    const head = `:status: ${this.status}\r\n${this.standardHeaders.textFor(headers)}${fieldLines(headers)}`;
    return length === undefined ? head : `${head}content-length: ${length}\r\n`;
  }
}
