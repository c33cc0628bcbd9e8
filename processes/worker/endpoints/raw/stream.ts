import type { X509Certificate } from "node:crypto";
import { EventEmitter } from "node:events";
import type { RawConnection } from "../../../../api/raw.ts";
import { codeOf } from "../../../../base/errors.ts";
import { logError } from "../../core/log-error.ts";
import type { Callable } from "../../runtime/application/application.ts";
import { type Connection, NEVER } from "../../transport/connection/connection.ts";
import { ConnectionStream, closedError } from "../../transport/connection/stream.ts";

const IDLE_TIMEOUT = 5000;
/** How Node's streams tell a reader or a writer that the connection ended under it. */
const DISCONNECT_CODES = new Set<unknown>([
  "ERR_STREAM_PREMATURE_CLOSE",
  "ERR_STREAM_DESTROYED",
  "ERR_STREAM_UNABLE_TO_PIPE",
  "EPIPE",
]);

type Callback = (error?: Error | null) => void;

/** What the connections of one export share. */
export interface Owner {
  /** Calls its argument, attributing a crash to the export. */
  runner: Callable;
  retirementTimeout: number;
}

/** The stream that a raw protocol's handler gets. An error closes this connection, and never the worker. */
export class RawStream extends ConnectionStream implements RawConnection {
  readonly address: string | undefined;
  readonly port: number | undefined;
  readonly secure: boolean;
  readonly serverName: string | undefined;
  readonly clientCertificate: X509Certificate | undefined;
  readonly #owner: Owner;
  #idleTimeout = IDLE_TIMEOUT;
  #hasPeerEnded = false;
  #retirement?: NodeJS.Timeout;
  /** The error that has been logged, or needs no logging. One failure often arrives more than once. */
  #known?: { error: unknown };

  constructor(connection: Connection, owner: Owner) {
    super(connection, { captureRejections: true });
    this.#owner = owner;
    this.address = connection.remote?.address;
    this.port = connection.remote?.port;
    this.secure = connection.tls !== undefined;
    this.serverName = connection.tls?.serverName;
    this.clientCertificate = connection.clientCertificate;

    const { protocol } = connection;
    connection.protocol = {
      ...protocol,
      received: (input, start, end) => {
        this.#noteTraffic();
        protocol.received(input, start, end);
      },
      peerEnded: () => {
        this.#hasPeerEnded = true;
        protocol.peerEnded();
      },
      expired: () => this.#timeOut(`the connection was idle for ${this.#idleTimeout} ms`),
      retire: () => this.#retire(),
      closed: () => this.#onClosed(),
    };
    if (connection.isRetiring) this.#limitRetirement();
    this.#noteTraffic();
  }

  get isRetiring(): boolean {
    return this.connection.isRetiring;
  }

  get idleTimeout(): number {
    return this.#idleTimeout;
  }

  set idleTimeout(timeout: number) {
    if (typeof timeout !== "number" || !(timeout >= 0)) {
      throw new RangeError(`idleTimeout must be a number of milliseconds, or 0 for none, not ${timeout}`);
    }
    this.#idleTimeout = timeout;
    this.#noteTraffic();
  }

  /** Logs the application's error and ends the connection. */
  fail(error: unknown): void {
    const isDisconnect = !this.connection.isOpen && DISCONNECT_CODES.has(codeOf(error));
    if (!isDisconnect && !(this.#known && this.#known.error === error)) {
      logError(`${this.#owner.runner.name} failed`, error, { address: this.address });
      // Without a reset, the client could take half a reply for the whole.
      if (this.connection.isOpen && !this.writableEnded) this.connection.destroy(true);
    }
    this.#known = { error };
    if (!this.writableEnded) this.destroy();
  }

  /** A listener that throws, or an error with no listener, would otherwise end the worker. */
  override emit(event: string | symbol, ...args: unknown[]): boolean {
    try {
      return this.#owner.runner.call(() => super.emit(event, ...args)) as boolean;
    } catch (error) {
      this.fail(error);
      return true;
    }
  }

  override [EventEmitter.captureRejectionSymbol](error: unknown): void {
    this.fail(error);
  }

  /** Node's own iterator destroys the stream when the loop is left, before any reply can be written. */
  override [Symbol.asyncIterator](): NodeJS.AsyncIterator<Buffer> {
    return this.iterator({ destroyOnReturn: false });
  }

  override _read(): void {
    this.#noteTraffic();
    super._read();
  }

  override _writev(chunks: { chunk: Buffer }[], callback: Callback): void {
    this.#noteTraffic();
    if (this.connection.isOpen) super._writev(chunks, callback);
    else callback(closedError());
  }

  override _destroy(error: Error | null, callback: Callback): void {
    clearTimeout(this.#retirement);
    if (error && error !== this.#known?.error && this.connection.isOpen) this.connection.destroy(true);
    super._destroy(error, callback);
  }

  #noteTraffic(): void {
    this.connection.expireIn(this.#idleTimeout || NEVER);
  }

  #timeOut(message: string): void {
    const error = Object.assign(new Error(message), { code: "ETIMEDOUT" });
    this.#known = { error };
    this.destroy(error);
  }

  #retire(): void {
    if (this.#retirement) return;
    this.#limitRetirement();
    this.emit("retire");
  }

  /** Revoking a certificate retires a connection without a drain, so this sets its own limit. */
  #limitRetirement(): void {
    const timeOut = (): void => this.#timeOut("the connection outlasted worker_drain_timeout");
    this.#retirement = setTimeout(timeOut, this.#owner.retirementTimeout);
  }

  /** A Unix socket closes as soon as its client does, and what that client sent may not have been read yet. */
  #onClosed(): void {
    const isReadable = this.#hasPeerEnded && !this.readableEnded && !this.writableEnded && this.writableLength === 0;
    if (!isReadable) return void this.destroy();
    this.once("end", () => this.destroy()).once("finish", () => this.destroy());
    // With nothing left to read, this emits "end" even if nobody is reading.
    this.read(0);
  }
}
