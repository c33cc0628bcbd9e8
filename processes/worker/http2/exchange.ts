import { read } from "node:fs";
import type { OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import { promisify } from "node:util";
import { Exchange } from "../http/exchange.ts";
import type { HeaderList } from "../http/headers.ts";
import type { Http2Connection } from "./connection.ts";
import type { Http2Head } from "./head.ts";
import { type BodyListener, OutgoingBody, PIECE_SIZE } from "./outgoing-body.ts";

/** How long the rest of a request's body is discarded after the response, before the client is told to stop. */
const LINGER = 2000;
/** They belong to an HTTP/1 connection, and would make the response malformed. */
const FORBIDDEN_HEADERS = new Set(["connection", "te", "http2-settings"]);
const OUTER_BLANKS = /^[ \t]+|(?<![ \t])[ \t]+$/g;

const readAt = promisify(read);

export type StreamOwner = Pick<
  Http2Connection,
  "connection" | "service" | "isBusyWithOthers" | "noteProgress" | "noteReset"
>;

/** A request and its response on an HTTP/2 stream. */
export class Http2Exchange extends Exchange implements BodyListener {
  readonly #owner: StreamOwner;
  readonly #stream: ServerHttp2Stream;
  readonly #output: OutgoingBody;

  constructor(owner: StreamOwner, stream: ServerHttp2Stream, head: Http2Head) {
    super(owner.connection, owner.service, head);
    this.#owner = owner;
    this.#stream = stream;
    this.#output = new OutgoingBody(stream, owner.service.http.sendTimeout, this);
    this.fault = head.fault;

    // A reset without an error code closes the stream only once its input has been read.
    stream.on("aborted", () => this.#onGone());
    stream.on("close", () => this.#onGone());
    if (head.upgrade) return;
    if (stream.endAfterHeaders) {
      // Reading to the end lets Node destroy the stream. Before its last write is confirmed, that costs an Error.
      stream.pause().on("finish", () => stream.resume());
      return;
    }
    const length = this.header("content-length");
    this.expectBody(length === undefined ? undefined : Number(length));
    stream.on("data", (chunk: Buffer) => this.receiveBody(chunk));
    // The input of a stream that has been reset ends too, however little of it came.
    stream.on("end", () => stream.closed || this.endBody());
  }

  progressed(): void {
    this.#owner.noteProgress();
    if (!this.#output.isCongested) this.drained();
  }

  stalled(): boolean {
    if (this.#owner.isBusyWithOthers) return true;
    this.cutOff();
    return false;
  }

  protected writeWhole(headers: HeaderList, length: number | undefined, body: string | Uint8Array, size: number): void {
    this.#respond(headers, length, size === 0);
    // A large body is not copied, or a client could have one copy held for each stream that it does not read.
    if (size > 0) this.#output.write(typeof body !== "string" && size > PIECE_SIZE ? body : Buffer.from(body));
    this.#output.end();
  }

  protected writeHead(headers: HeaderList, length: number | undefined): void {
    this.#respond(headers, length, false);
  }

  protected writeChunk(chunk: string | Uint8Array): boolean {
    // Copied, because HTTP/1 lets a writer reuse its buffer.
    this.#output.write(Buffer.from(chunk));
    return !this.#output.isCongested;
  }

  protected async writeFile(fd: number, offset: number, length: number): Promise<void> {
    for (let done = 0; done < length && !this.isFinished; ) {
      const piece = Buffer.allocUnsafe(Math.min(PIECE_SIZE, length - done));
      const { bytesRead } = await readAt(fd, piece, 0, piece.length, offset + done);
      // The file has shrunk, so its promised length cannot be kept.
      if (bytesRead === 0) return this.abort();
      if (this.#output.isCongested) await this.whenDrained();
      this.#output.write(piece.subarray(0, bytesRead));
      done += bytesRead;
    }
  }

  protected writeEnd(): void {
    this.#output.end();
  }

  protected writeContinue(): void {
    if (!this.#stream.closed) this.#stream.additionalHeaders({ ":status": 100 });
  }

  protected cutOff(): void {
    // `close` would first end the stream, and the response would look whole.
    this.#stream.destroy(new Error("the response was broken off"));
  }

  protected setBodyFlowing(flowing: boolean): void {
    if (flowing) this.#stream.resume();
    else this.#stream.pause();
  }

  protected release(): void {
    const stream = this.#stream;
    if (this.body) stream.resume();
    if (!this.isBodyPending || stream.closed) return;
    const linger = (): void => {
      const timer = setTimeout(() => stream.close(), LINGER);
      stream.on("close", () => clearTimeout(timer));
    };
    if (stream.writableFinished) linger();
    else stream.on("finish", linger);
  }

  #respond(headers: HeaderList, length: number | undefined, endStream: boolean): void {
    if (this.#stream.closed) return;
    const fields = [":status", String(this.status)];
    for (const pair of this.service.standardHeaders.pairsFor(headers)) fields.push(...pair);
    for (let index = 0; index < headers.length; index += 2) {
      const name = headers[index] as string;
      if (!FORBIDDEN_HEADERS.has(name)) fields.push(name, (headers[index + 1] as string).replace(OUTER_BLANKS, ""));
    }
    if (length !== undefined) fields.push("content-length", String(length));
    // Node takes a flat list as well as an object, though its types do not say so.
    this.#stream.respond(fields as unknown as OutgoingHttpHeaders, { endStream });
  }

  #onGone(): void {
    if (this.isFinished) return;
    this.lost();
    this.#owner.noteReset();
  }
}
