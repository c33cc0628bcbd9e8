import { performance } from "node:perf_hooks";
import { getSystemErrorName } from "node:util";
import { native, PumpEvent } from "../../../../native/index.ts";
import { HIGH_WATER, NEVER } from "./connection.ts";

const { pump } = native;

/** Why a connection has closed. */
export interface Failure {
  /** As in "ECONNRESET". */
  code?: string;
  /** OpenSSL's. */
  reason?: string;
}

/** Receives the events of a connection that this worker has made. */
export interface OutgoingProtocol {
  connected?(): void;
  secured?(): void;
  /** The bytes are valid only during the call. */
  received(bytes: Buffer): void;
  /** The peer has closed its side in good order. */
  peerEnded(): void;
  /** The backlog that made `write` return false has been sent, or the peer has stopped reading for good. */
  drained?(): void;
  /** The deadline has passed. */
  expired?(): void;
  /** Always called, and called last: after `destroy` too. */
  closed(failure: Failure): void;
}

/** A connection to an upstream, in the native pump. After a failed write, it still reads all that the peer has sent. */
export class OutgoingConnection {
  static readonly #byId: (OutgoingConnection | undefined)[] = [];

  readonly id: number;
  protocol: OutgoingProtocol;
  /** When `expired` is called, on the clock of performance.now(). */
  deadline: number = NEVER;
  isOpen = true;
  /** Whether a writer should wait for `drained`. */
  isCongested = false;
  onClose?: () => void;
  #isReading = true;

  /** For the pump. */
  static byId(id: number): OutgoingConnection | undefined {
    return OutgoingConnection.#byId[id];
  }

  /** For the pump. */
  static checkDeadlines(now: number): void {
    for (const connection of OutgoingConnection.#byId) {
      if (!connection?.isOpen || now < connection.deadline) continue;
      connection.deadline = NEVER;
      connection.protocol.expired?.();
    }
  }

  /** Takes over a socket that is connected or connecting. */
  constructor(fd: number, protocol: OutgoingProtocol) {
    pump.adopt(fd);
    this.id = fd;
    this.protocol = protocol;
    OutgoingConnection.#byId[fd] = this;
  }

  /** Whether some output has yet to reach the kernel. */
  get hasBacklog(): boolean {
    return this.isOpen && pump.backlog(this.id) > 0;
  }

  /** Sends `head` as Latin-1, then `body`. Returns false if the caller should wait. */
  write(head: string, body?: Uint8Array): boolean {
    if (!this.isOpen) return false;
    this.isCongested = pump.write(this.id, head, body ?? "", 0) > HIGH_WATER;
    if (this.isCongested) pump.notifyWhenDrained(this.id);
    return !this.isCongested;
  }

  setReading(reading: boolean): void {
    if (reading === this.#isReading || !this.isOpen) return;
    this.#isReading = reading;
    pump.setReading(this.id, reading);
  }

  expireIn(delay: number): void {
    this.deadline = performance.now() + delay;
  }

  /** Sends what has been written, then tells the peer that there is no more. Reading goes on. */
  halfClose(): void {
    if (this.isOpen) pump.halfClose(this.id);
  }

  destroy(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    pump.destroy(this.id, false);
  }

  /** For the pump. */
  handle(event: number, input: Buffer, offset: number, length: number): void {
    if (event === PumpEvent.Close) return this.#onClosed(offset);
    if (!this.isOpen) return;
    const { protocol } = this;
    if (event === PumpEvent.Data) protocol.received(input.subarray(offset, offset + length));
    else if (event === PumpEvent.End) protocol.peerEnded();
    else if (event === PumpEvent.Connect) protocol.connected?.();
    else if (event === PumpEvent.Secure) protocol.secured?.();
    else if (event === PumpEvent.Drain) {
      this.isCongested = false;
      protocol.drained?.();
    }
  }

  /** Afterwards the id belongs to another connection. */
  #onClosed(errno: number): void {
    this.isOpen = false;
    OutgoingConnection.#byId[this.id] = undefined;
    this.onClose?.();
    const code = errno === 0 ? undefined : getSystemErrorName(-errno);
    this.protocol.closed({ code, reason: pump.handshakeFailure(this.id) });
  }
}
