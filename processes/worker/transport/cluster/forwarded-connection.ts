import { X509Certificate } from "node:crypto";
import type { SocketAddress } from "../../../../native/index.ts";
import { returnedHeaders } from "../../core/hop-by-hop.ts";
import { Connection, NO_DESCRIPTOR, type Protocol } from "../connection/connection.ts";
import { fieldLines } from "../http2/head.ts";
import { ErrorCode, type Stream } from "../http2/stream.ts";
import { type ClientFacts, GRANTED } from "./wire.ts";

const MAX_REMEMBERED = 1000;
const END_OF_HEAD = "\r\n\r\n";

function ignore(): void {}
/** A placeholder. Until an upgrade, the exchange listens to the stream itself. */
const UNUSED: Protocol = {
  received: ignore,
  peerEnded: ignore,
  drained: ignore,
  expired: ignore,
  retire: ignore,
  closed: ignore,
};

/** A cache, because parsing a certificate takes longer than most requests do. */
const certificates = new Map<string, X509Certificate>();

/** Stands on a minion for the client's connection to the front. After an upgrade, the stream carries its bytes. */
export class ForwardedConnection extends Connection {
  readonly stream: Stream;
  readonly #facts: ClientFacts;

  constructor(stream: Stream, facts: ClientFacts) {
    super(NO_DESCRIPTOR, facts.remote);
    this.stream = stream;
    this.tls = facts.tls;
    this.protocol = UNUSED;
    this.#facts = facts;
  }

  override get isOpen(): boolean {
    return this.stream.isOpen && !this.stream.isEnding;
  }

  override get local(): SocketAddress | undefined {
    return this.#facts.local;
  }

  override get clientCertificate(): X509Certificate | undefined {
    const { certificate } = this.#facts;
    if (certificate === undefined) return undefined;
    if (certificates.size > MAX_REMEMBERED) certificates.clear();
    return certificates.getOrInsertComputed(certificate, () => new X509Certificate(Buffer.from(certificate, "base64")));
  }

  override get isCongested(): boolean {
    return this.stream.isCongested;
  }

  /** Gives the stream's events to the protocol. */
  tunnel(): void {
    this.stream.listener = {
      data: (bytes) => this.protocol.received(bytes, 0, bytes.length),
      ended: () => this.protocol.peerEnded(),
      progressed: () => this.isCongested || this.protocol.drained(),
      closed: () => this.onClosed(),
    };
  }

  /**
   * A protocol's first write is the whole head of its 101. That is sent as HTTP/2 fields, and the front rebuilds it.
   */
  override write(_head: string, body: string | Uint8Array = ""): boolean {
    if (!this.isOpen) return false;
    const bytes = this.stream.hasHead ? body : this.#accept(Buffer.from(body));
    return this.stream.write(bytes, Buffer.byteLength(bytes));
  }

  override setReading(reading: boolean): void {
    this.stream.setReading(reading);
  }

  override end(): void {
    this.stream.end();
    this.stream.setReading(true);
  }

  override destroy(): void {
    this.stream.reset(ErrorCode.cancel);
  }

  /** The deadline stands still while the front is holding output back. Dropping a stalled client is the front's job. */
  override checkTime(now: number, interval: number, sendTimeout: number): void {
    if (this.stream.hasUnsent) this.deadline += interval;
    else super.checkTime(now, interval, sendTimeout);
  }

  /** Sends the interim GRANTED status. Call it before the response. */
  grant(): void {
    this.stream.inform(`:status: ${GRANTED}\r\n`);
  }

  /** Sends the head of a 101 as the stream's response, and returns the bytes after it. */
  #accept(bytes: Buffer): Buffer {
    const end = bytes.indexOf(END_OF_HEAD);
    const lines = bytes.toString("latin1", 0, end).split("\r\n").slice(1);
    const headers = returnedHeaders(lines.flatMap((line) => /^([^:]*): ?(.*)$/s.exec(line)?.slice(1) ?? []));
    this.grant();
    this.stream.respond(`:status: 200\r\n${fieldLines(headers)}`, true);
    return bytes.subarray(end + END_OF_HEAD.length);
  }
}
