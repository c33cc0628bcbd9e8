import { X509Certificate } from "node:crypto";
import type { OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import type { SocketAddress } from "../../../../native/index.ts";
import { Connection, HIGH_WATER, type Protocol } from "../../connection/connection.ts";
import { returnedHeaders } from "../../proxy/onward.ts";
import { type ClientFacts, GRANTED } from "../wire.ts";

const NO_DESCRIPTOR = -1;
const MAX_REMEMBERED = 1000;
const END_OF_HEAD = "\r\n\r\n";

function ignore(): void {}
/** Until an upgrade, the exchange listens to the stream itself. */
const UNUSED: Protocol = {
  received: ignore,
  peerEnded: ignore,
  drained: ignore,
  expired: ignore,
  retire: ignore,
  closed: ignore,
};

/** Parsing one takes longer than most requests do. */
const certificates = new Map<string, X509Certificate>();

/** A client's connection to the front, as one stream shows it. After an upgrade, the stream carries its bytes. */
export class ForwardedConnection extends Connection {
  readonly stream: ServerHttp2Stream;
  readonly #facts: ClientFacts;

  constructor(stream: ServerHttp2Stream, facts: ClientFacts) {
    super(NO_DESCRIPTOR, facts.remote);
    this.stream = stream;
    this.tls = facts.tls;
    this.protocol = UNUSED;
    this.#facts = facts;
  }

  override get isOpen(): boolean {
    return this.stream.writable && !this.stream.closed;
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
    return this.stream.writableLength > HIGH_WATER;
  }

  /** Gives the stream's events to the protocol. */
  tunnel(): void {
    this.stream
      .on("data", (bytes: Buffer) => this.protocol.received(bytes))
      .on("end", () => this.protocol.peerEnded())
      .on("drain", () => this.protocol.drained());
  }

  /** A protocol's first write is the whole head of its 101, which the front spells again for the client. */
  override write(_head: string, body: string | Uint8Array = ""): boolean {
    if (!this.isOpen) return false;
    const bytes = Buffer.from(body);
    this.stream.write(this.stream.headersSent ? bytes : this.#accept(bytes));
    return !this.isCongested;
  }

  override setReading(reading: boolean): void {
    if (reading) this.stream.resume();
    else this.stream.pause();
  }

  override end(): void {
    this.stream.resume().end();
  }

  override destroy(): void {
    this.stream.destroy(new Error("the connection was cut off"));
  }

  /** Returns what follows the head. */
  #accept(bytes: Buffer): Buffer {
    const end = bytes.indexOf(END_OF_HEAD);
    const lines = bytes.toString("latin1", 0, end).split("\r\n").slice(1);
    const headers = returnedHeaders(lines.flatMap((line) => /^([^:]*): ?(.*)$/s.exec(line)?.slice(1) ?? []));
    this.stream.additionalHeaders(GRANTED);
    this.stream.respond([":status", "200", ...headers] as unknown as OutgoingHttpHeaders);
    return bytes.subarray(end + END_OF_HEAD.length);
  }
}
