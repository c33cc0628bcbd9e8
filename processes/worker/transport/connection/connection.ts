import { X509Certificate } from "node:crypto";
// Imported because the global is a getter, which is slower.
import { performance } from "node:perf_hooks";
import type { SecureContext } from "node:tls";
import { native, type SocketAddress } from "../../../../native/index.ts";
import { type ClientConnection, LARGE_OUTPUT, type TlsState } from "../../core/client-connection.ts";
import { SendProgress } from "./send-progress.ts";

const { pump } = native;

/** Above this many unsent bytes, a writer should wait for `drained`. */
export const HIGH_WATER = 128 * 1024;
export const NEVER: number = Number.POSITIVE_INFINITY;
/** How long a connection that has sent everything waits for its client to close too. */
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
  /** Set if a client sends nothing while it reads a response. */
  readonly isHalfDuplex?: boolean;
  /** Its bytes are those from `start` up to `end`, and are valid only during the call. */
  received(input: Buffer, start: number, end: number): void;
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
  /** The requests whose responses have not been written whole. */
  unfinished?(): { method: string; path: string }[];
  closed(): void;
  /** The steps of a TLS handshake. */
  helloReceived?(): void;
  signatureNeeded?(): void;
  secured?(): void;
}

/** For a connection that the pump does not know. */
export const NO_DESCRIPTOR = -1;

/** One client's connection, in the native pump. */
export class Connection implements ClientConnection {
  readonly id: number;
  /** Undefined on a Unix socket. A PROXY header replaces it. */
  remote: SocketAddress | undefined;
  /** Set by the ProtocolFactory, before any event. */
  protocol!: Protocol;
  tls?: TlsState;
  /** When `expired` is called, on the clock of performance.now(). It stands still while there is unsent output. */
  deadline: number = NEVER;
  isRetiring = false;
  isStopping = false;
  /** Bytes written since it opened, whether or not they have been sent. */
  queued = 0;
  /** The method and path of the last large response, for the log. */
  lastDownload?: string;
  onClose?: () => void;
  #state: "open" | "ending" | "closed" = "open";
  #isReading = true;
  #backlog = 0;
  #progress?: SendProgress;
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
      const der = pump.peerCertificate(this.id);
      this.#certificate = der ? new X509Certificate(der) : null;
    }
    return this.#certificate ?? undefined;
  }

  /** Whether a writer should wait for `drained`. */
  get isCongested(): boolean {
    return this.#backlog > HIGH_WATER;
  }

  /** Bytes that have been written and not yet transmitted, those in the kernel included. Costs a system call. */
  get unsent(): number {
    return this.queued === 0 || this.#state === "closed" ? 0 : pump.unsent(this.id);
  }

  /** Whether some output has yet to reach the kernel, and so would be lost by a close. */
  get hasBacklog(): boolean {
    return this.queued > 0 && this.#state !== "closed" && pump.backlog(this.id) > 0;
  }

  /**
   * Takes a body of `size` bytes that lies between the position `start` and the end of what has been written. Calls back
   * with how much of it was sent, once that is all or the connection has closed. A part is an estimate, which takes
   * framing and other streams to be spread evenly.
   */
  whenSent(start: number, size: number, callback: (bytes: number) => void): void {
    const span = this.queued - start;
    if (this.queued <= LARGE_OUTPUT || span === 0) return callback(size);
    this.#progress ??= new SendProgress();
    this.#progress.waitFor(this.queued, (missing) => callback(Math.round(size * Math.max(0, 1 - missing / span))));
    if (this.#state === "closed") this.#progress.close();
  }

  /** Sends `head` as Latin-1, then `body`, whose size is `length`. Returns false if the caller should wait. */
  write(head: string, body: string | Uint8Array = "", length: number = 0): boolean {
    if (this.#state !== "open") return false;
    this.queued += head.length + length;
    return this.#noteBacklog(pump.write(this.id, head, body, length));
  }

  /** The caller keeps its descriptor, and may close it at once. */
  sendFile(fd: number, offset: number, length: number): boolean {
    if (this.#state !== "open") return false;
    pump.sendFile(this.id, fd, offset, length);
    this.queued += length;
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

  /** A reset tells the client that what it received is incomplete. There is always one if output is lost. */
  destroy(reset: boolean = false): void {
    if (this.#state === "closed") return;
    this.#state = "ending";
    pump.destroy(this.id, reset || this.hasBacklog);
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
      if (this.queued > LARGE_OUTPUT) this.#sample(performance.now()).close();
      this.#state = "closed";
      this.onClose?.();
    }
  }

  /** For the pump, before it delivers input. It keeps a connection's access log lines in order. */
  checkWaiters(): void {
    if (this.#progress?.hasWaiters) this.#sample(performance.now());
  }

  /** For the pump, which calls it every `interval`. */
  checkTime(now: number, interval: number, sendTimeout: number): void {
    if (this.#backlog > 0) this.#backlog = pump.backlog(this.id);
    const progress = this.#needsSample(now) ? this.#sample(now) : undefined;
    if (progress?.isSending) {
      this.deadline = Math.max(this.deadline + interval, this.#state === "open" ? 0 : now + LINGER);
      if (progress.hasStalled(now, sendTimeout)) this.destroy(true);
    } else if (now >= this.deadline && this.#state === "open") {
      this.deadline = NEVER;
      this.protocol.expired();
    } else if (now >= this.deadline) {
      // A closed socket answers input with a reset, at which a client gives up what it has yet to read.
      if (this.protocol.isHalfDuplex || !progress?.mayBeUnread(now, sendTimeout)) this.destroy();
    }
  }

  #noteBacklog(backlog: number): boolean {
    this.#backlog = backlog;
    if (backlog > HIGH_WATER) pump.notifyWhenDrained(this.id);
    return backlog <= HIGH_WATER;
  }

  /** A sample costs a system call, which connections that carry only small responses are spared. */
  #needsSample(now: number): boolean {
    const progress = this.#progress;
    if (progress?.isSending || progress?.hasWaiters || this.#backlog > 0) return true;
    return this.queued - (progress?.sent ?? 0) > LARGE_OUTPUT || (now >= this.deadline && this.queued > 0);
  }

  #sample(now: number): SendProgress {
    this.#progress ??= new SendProgress();
    this.#progress.sample(now, this.queued, this.unsent);
    return this.#progress;
  }
}
