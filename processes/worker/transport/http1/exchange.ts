import { LARGE_OUTPUT } from "../../core/client-connection.ts";
import { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList } from "../../core/headers.ts";
import type { Connection } from "../connection/connection.ts";
import type { ConnectionStream } from "../connection/stream.ts";
import type { UpgradableExchange } from "../connection/upgrade.ts";
import type { Http1Connection } from "./connection.ts";
import type { RequestHead } from "./parser.compat.ts";
import { headerLines, responseHead, withLength } from "./response-head.ts";
import { SimpleHead } from "./simple-head.ts";

/** A request and its response in HTTP/1's framing. */
export class Http1Exchange extends Exchange implements UpgradableExchange {
  declare readonly connection: Connection;
  readonly wantsUpgrade: boolean;
  closesConnection: boolean;
  wantsInput = true;
  readonly #owner: Http1Connection;
  #isChunked = false;
  /** Where the response begins in the connection's output. */
  #position = 0;

  constructor(owner: Http1Connection, head: RequestHead) {
    super(owner.connection, owner.service, head);
    this.#owner = owner;
    this.wantsUpgrade = head.upgrade;
    this.closesConnection = !head.keepAlive || head.version !== "1.1";
    if (!(head instanceof SimpleHead)) this.#readFraming(head);
    else if (head.body) this.expectBody(head.body.length);
  }

  #readFraming(head: RequestHead): void {
    const coding = this.header("transfer-encoding");
    const length = this.header("content-length");
    if (head.version !== "1.1" && head.version !== "1.0") this.fault = 505;
    else if (coding !== undefined && head.version === "1.0") this.fault = 400;
    else if (coding !== undefined && coding.toLowerCase() !== "chunked")
      this.fault = /,\s*chunked$/i.test(coding) ? 501 : 400;
    if (coding !== undefined) this.expectBody(undefined);
    else if (Number(length) > 0) this.expectBody(Number(length));
  }

  upgrade(): ConnectionStream {
    return this.#owner.upgrade();
  }

  whenSent(callback: (bytes: number) => void): void {
    this.#owner.connection.whenSent(this.#position, this.bytesSent, callback);
  }

  protected writeWhole(headers: HeaderList, length: number | undefined, body: string | Uint8Array, size: number): void {
    this.connection.write(this.#head(headers, length), body, size);
  }

  protected writeHead(headers: HeaderList, length: number | undefined): void {
    // HTTP/1.0 has no chunks; the end of the connection is the end of the body.
    this.#isChunked = length === undefined && this.version === "1.1";
    this.connection.write(this.#head(headers, length));
  }

  protected writeChunk(chunk: string | Uint8Array, size: number): boolean {
    if (!this.#isChunked) return this.connection.write("", chunk, size);
    this.connection.write(`${size.toString(16)}\r\n`, chunk, size);
    return this.connection.write("\r\n");
  }

  protected async writeFile(fd: number, offset: number, length: number): Promise<void> {
    if (this.#isChunked) this.connection.write(`${length.toString(16)}\r\n`);
    this.connection.sendFile(fd, offset, length);
    if (this.#isChunked) this.connection.write("\r\n");
    if (this.connection.isCongested) await this.whenDrained();
  }

  protected writeEnd(trailers: HeaderList): void {
    if (this.#isChunked) this.connection.write(`0\r\n${headerLines(trailers)}\r\n`);
  }

  protected writeEarlyHints(headers: HeaderList): void {
    if (this.version === "1.1") this.connection.write(`HTTP/1.1 103 Early Hints\r\n${headerLines(headers)}\r\n`);
  }

  protected writeContinue(): void {
    if (this.version === "1.1") this.connection.write("HTTP/1.1 100 Continue\r\n\r\n");
  }

  protected cutOff(): void {
    // A body that ends with the connection would look whole after an orderly close.
    if (this.version === "1.1") this.connection.end();
    else this.connection.destroy(true);
  }

  protected setBodyFlowing(flowing: boolean): void {
    this.wantsInput = flowing;
    if (this.isStarted) this.#owner.advance();
  }

  protected release(): void {
    if (this.bytesSent > LARGE_OUTPUT) this.#owner.connection.lastDownload = `${this.method} ${this.path}`;
    this.wantsInput = true;
    this.#owner.advance();
  }

  #head(headers: HeaderList, length: number | undefined): string {
    this.#position = this.#owner.connection.queued;
    // After a malformed request, or a body that has not been read to its end, the next one cannot be trusted.
    const isMalformed = this.fault !== undefined || this.path === "";
    this.closesConnection ||=
      isMalformed || findHeader(headers, "connection") !== undefined || this.isBodyPending || this.#owner.isClosing;
    const head = responseHead(this, headers, this.closesConnection);
    if (length !== undefined) return withLength(head, length);
    return this.#isChunked ? `${head}transfer-encoding: chunked\r\n\r\n` : `${head}\r\n`;
  }
}
