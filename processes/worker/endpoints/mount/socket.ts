import type { X509Certificate } from "node:crypto";
import { addAbortListener } from "node:events";
import type { ServerResponse } from "node:http";
import { type AddressInfo, isIP } from "node:net";
import { Duplex } from "node:stream";
import type { SocketAddress } from "../../../../native/index.ts";
import { clientCertificateOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import { appendHeader, type HeaderList } from "../../core/headers.ts";
import { failWith } from "../../request/response/failure.ts";

export type Callback = (error?: Error | null) => void;

export interface ResponseHead {
  status: number;
  headers: HeaderList;
  length?: number;
}

const END_OF_HEAD = "\r\n\r\n";

/**
 * The socket that a mounted application sees: one for each request, whatever the version of HTTP. It takes an HTTP/1
 * response head and then the unframed body, and sends them through the exchange.
 */
export class ExchangeSocket extends Duplex {
  // Plain properties, as on a TLSSocket, because applications behind a proxy assign them.
  encrypted: boolean | undefined;
  authorized: boolean;
  servername: string | false | undefined;
  /** Unset for an upgrade. */
  response?: ServerResponse;
  readonly #exchange: Exchange;
  /** What has been written of the head. Unset once it is whole. */
  #head?: string = "";
  #timer?: NodeJS.Timeout;

  constructor(exchange: Exchange) {
    super();
    this.#exchange = exchange;
    this.encrypted = schemeOf(exchange) === "https" || undefined;
    this.authorized = clientCertificateOf(exchange) !== undefined;
    this.servername = exchange.connection.tls && (exchange.connection.tls.serverName ?? false);
    addAbortListener(exchange.signal, () => exchange.abort());
    // An application may destroy its socket with an error, which is no reason for the worker to end.
    this.on("error", () => {});
  }

  get remoteAddress(): string | undefined {
    return this.#exchange.address;
  }

  get remoteFamily(): string | undefined {
    return this.remoteAddress && `IPv${isIP(this.remoteAddress)}`;
  }

  get remotePort(): number | undefined {
    return this.#exchange.connection.remote?.port;
  }

  get localAddress(): string | undefined {
    return this.#local?.address;
  }

  get localPort(): number | undefined {
    return this.#local?.port;
  }

  get localFamily(): string | undefined {
    return this.address().family;
  }

  getPeerCertificate(): object {
    return this.getPeerX509Certificate()?.toLegacyObject() ?? {};
  }

  getPeerX509Certificate(): X509Certificate | undefined {
    return clientCertificateOf(this.#exchange);
  }

  address(): Partial<AddressInfo> {
    const local = this.#local;
    return local ? { ...local, family: `IPv${isIP(local.address)}` } : {};
  }

  setTimeout(delay: number, onTimeout?: () => void): this {
    clearTimeout(this.#timer);
    this.#timer = delay > 0 ? setTimeout(() => this.emit("timeout"), delay).unref() : undefined;
    return onTimeout ? this.once("timeout", onTimeout) : this;
  }

  // These do nothing: only the server configures the real connection.
  setNoDelay(): this {
    return this;
  }

  setKeepAlive(): this {
    return this;
  }

  ref(): this {
    return this;
  }

  unref(): this {
    return this;
  }

  resetAndDestroy(): this {
    return this.destroy();
  }

  destroySoon(): void {
    this.end(() => this.destroy());
  }

  /** The whole response has been written. */
  complete(): void {
    this.setTimeout(0);
    this.#guard(() => (this.#head === undefined ? this.#exchange.end() : this.#exchange.abort()));
  }

  /** IncomingMessage calls this to ask for more of its body. */
  override resume(): this {
    this.#timer?.refresh();
    this.#exchange.body?.stream.resume();
    return super.resume();
  }

  override _read(): void {}

  override _write(chunk: Buffer, _encoding: string, callback: Callback): void {
    this.#timer?.refresh();
    const isSound = this.#guard(() => this.writeBody(this.#takeHead(chunk), callback));
    if (!isSound) callback(new Error("the response is malformed"));
  }

  /** Ending the socket under a response breaks the response off. */
  override _final(callback: Callback): void {
    callback();
    this.destroy();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.setTimeout(0);
    // Applications close the socket straight after a refusal, before its "finish" event.
    if (this.response?.writableEnded && this.writableLength === 0) this.complete();
    this.#exchange.abort();
    callback(error);
  }

  protected writeHead({ status, headers, length }: ResponseHead): void {
    // Interim responses are not passed on.
    if (status < 200) this.#head = "";
    else this.#exchange.begin(status, headers, length);
  }

  protected writeBody(bytes: Buffer, callback: Callback): void {
    if (this.#exchange.write(bytes) || this.#exchange.isFinished) callback();
    else this.#exchange.whenDrained().then(() => callback());
  }

  get #local(): SocketAddress | undefined {
    return this.#exchange.connection.local;
  }

  /** Returns the part of the chunk that follows the head. */
  #takeHead(chunk: Buffer): Buffer {
    if (this.#head === undefined) return chunk;
    const bytes = this.#head === "" ? chunk : Buffer.concat([Buffer.from(this.#head, "latin1"), chunk]);
    const end = bytes.indexOf(END_OF_HEAD);
    this.#head = end < 0 ? bytes.toString("latin1") : undefined;
    if (end < 0) return bytes.subarray(0, 0);
    this.writeHead(parseHead(bytes.toString("latin1", 0, end)));
    return this.#takeHead(bytes.subarray(end + END_OF_HEAD.length));
  }

  #guard(step: () => void): boolean {
    try {
      step();
      return true;
    } catch (error) {
      failWith(this.#exchange, error, "a mounted application's response");
      return false;
    }
  }
}

function parseHead(text: string): ResponseHead {
  const [statusLine = "", ...lines] = text.split("\r\n");
  const status = Number(/^HTTP\/1\.[01] ([1-5]\d\d)\b/.exec(statusLine)?.[1]);
  if (!status) throw new Error("it has no status from 100 to 599");
  const headers: string[] = [];
  let length: number | undefined;
  for (const line of lines) {
    const colon = line.indexOf(":");
    const name = line.slice(0, Math.max(colon, 0)).toLowerCase();
    const value = line.slice(colon + 1).replace(/^ /, "");
    if (name === "content-length") length = /^\d+$/.test(value) ? Number(value) : Number.NaN;
    else if (name !== "trailer") appendHeader(headers, name, value);
  }
  if (Number.isNaN(length)) throw new Error("its content-length is not a number");
  return { status, headers, length };
}
