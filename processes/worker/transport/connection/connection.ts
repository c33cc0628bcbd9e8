import { X509Certificate } from "node:crypto";
// Imported because the global is a getter, which is slower.
import { performance } from "node:perf_hooks";
import type { SecureContext } from "node:tls";
import { native, type SocketAddress } from "../../../../native/index.ts";
import type { ClientConnection, TlsState } from "../../core/client-connection.ts";

const { pump } = native;

/** Above this many unsent bytes, a writer should wait for `drained`. */
export const HIGH_WATER = 128 * 1024;
export const NEVER: number = Number.POSITIVE_INFINITY;
/** How long a closed connection waits for its client to close too. */
const LINGER = 2000;

/** Sets up each new connection of one listening socket. */
export interface ProtocolFactory {
  /** Set if they begin with a TLS handshake. */
  readonly context?: SecureContext;
  /** Gives a new connection its first protocol. */
  start(connection: Connection): void;
}

/** Receives a connection's events: first a TLS handshake, say, then HTTP, then a WebSocket. */
export interface Protocol {
  /** The bytes are valid only during the call. */
  received(bytes: Buffer): void;
  /** The client will send no more, but may still be reading. */
  peerEnded(): void;
  /** The backlog that made `write` return false has been sent. */
  drained(): void;
  /** The deadline has passed. */
  expired(): void;
  /** The connection should end as soon as no request would be lost. */
  retire(): void;
  /** The whole server is stopping, so open-ended streams should end now. */
  stop?(): void;
  /** The drain has timed out. This is the last chance to write before the connection is destroyed. */
  evict?(): void;
  closed(): void;
  /** The steps of a TLS handshake. */
  helloReceived?(): void;
  signatureNeeded?(): void;
  secured?(): void;
}

/** One client's connection, in the native pump. */
export class Connection implements ClientConnection {
  readonly id: number;
  /** Undefined on a Unix socket. */
  readonly remote: SocketAddress | undefined;
  /** Set by the ProtocolFactory, before any event. */
  protocol!: Protocol;
  tls?: TlsState;
  /** When `expired` is called, on the clock of performance.now(). It is put off while output waits for the client. */
  deadline: number = NEVER;
  isRetiring = false;
  isStopping = false;
  onClose?: () => void;
  #state: "open" | "ending" | "closed" = "open";
  #isReading = true;
  #backlog = 0;
  #stalledSince = 0;
  #certificate?: X509Certificate | null;
  #onRetire?: Set<() => void>;

  constructor(id: number, remote: SocketAddress | undefined) {
    this.id = id;
    this.remote = remote;
  }

  get isOpen(): boolean {
    return this.#state === "open";
  }

  get local(): SocketAddress | undefined {
    return this.#state === "closed" ? undefined : native.localAddress(this.id);
  }

  /** Present only if it has been verified. */
  get clientCertificate(): X509Certificate | undefined {
    if (this.#certificate === undefined && this.tls && this.#state !== "closed") {
      const der = pump.clientCertificate(this.id);
      this.#certificate = der ? new X509Certificate(der) : null;
    }
    return this.#certificate ?? undefined;
  }

  /** Whether a writer should wait for `drained`. */
  get isCongested(): boolean {
    return this.#backlog > HIGH_WATER;
  }

  /** Sends `head` as Latin-1, then `body`, whose size is `length`. Returns false if the caller should wait. */
  write(head: string, body: string | Uint8Array = "", length: number = 0): boolean {
    return this.#state === "open" && this.#noteBacklog(pump.write(this.id, head, body, length));
  }

  /** The caller keeps its descriptor, and may close it at once. */
  sendFile(fd: number, offset: number, length: number): boolean {
    if (this.#state !== "open") return false;
    pump.sendFile(this.id, fd, offset, length);
    return this.#noteBacklog(pump.backlog(this.id));
  }

  setReading(reading: boolean): void {
    if (reading === this.#isReading || this.#state !== "open") return;
    this.#isReading = reading;
    pump.setReading(this.id, reading);
  }

  expireIn(delay: number): void {
    if (this.#state === "open") this.deadline = performance.now() + delay;
  }

  /** Sends what has been written, then closes. */
  end(): void {
    if (this.#state !== "open") return;
    this.expireIn(LINGER);
    this.#state = "ending";
    pump.end(this.id);
  }

  /** A reset tells the client that what it received is incomplete. */
  destroy(reset: boolean = false): void {
    if (this.#state === "closed") return;
    this.#state = "ending";
    pump.destroy(this.id, reset);
  }

  retire(): void {
    this.isRetiring = true;
    for (const callback of this.#onRetire ?? []) callback();
    if (this.#state === "open") this.protocol.retire();
  }

  /** Calls back when it starts retiring. Returns a function that removes the callback. */
  onRetire(callback: () => void): () => void {
    this.#onRetire ??= new Set();
    this.#onRetire.add(callback);
    return () => this.#onRetire?.delete(callback);
  }

  stop(): void {
    this.isStopping = true;
    if (this.#state === "open") this.protocol.stop?.();
  }

  /** For the pump. */
  onDrained(): void {
    this.#backlog = 0;
    this.protocol.drained();
  }

  /** For the pump. Afterwards the id belongs to another connection. */
  onClosed(): void {
    this.#state = "ending";
    try {
      this.protocol.closed();
    } finally {
      this.#state = "closed";
      this.onClose?.();
    }
  }

  /** For the pump, which calls it every `interval`. */
  checkTime(now: number, interval: number, sendTimeout: number): void {
    if (this.#backlog > 0 && this.#isStillSending(now)) {
      this.deadline += interval;
      if (now - this.#stalledSince > sendTimeout) this.destroy(true);
    } else if (now >= this.deadline) {
      this.deadline = NEVER;
      if (this.#state === "open") this.protocol.expired();
      else this.destroy();
    }
  }

  #noteBacklog(backlog: number): boolean {
    // Less than was there before means that the client has taken some.
    if (this.#backlog === 0 || backlog <= this.#backlog) this.#stalledSince = 0;
    this.#backlog = backlog;
    if (backlog > HIGH_WATER) pump.notifyWhenDrained(this.id);
    return backlog <= HIGH_WATER;
  }

  #isStillSending(now: number): boolean {
    const backlog = pump.backlog(this.id);
    if (this.#stalledSince === 0 || backlog < this.#backlog) this.#stalledSince = now;
    this.#backlog = backlog;
    return backlog > 0;
  }
}
