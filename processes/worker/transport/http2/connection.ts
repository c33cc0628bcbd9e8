import { log, ThrottledLog } from "../../../../base/log.ts";
import { type Http2Options, Http2Setting } from "../../../../native/http2.ts";
import type { HttpSettings } from "../../../../settings/model.ts";
import type { Service } from "../../core/exchange.ts";
import { type Connection, NEVER, type Protocol } from "../connection/connection.ts";
import { Http2Exchange, type StreamOwner } from "./exchange.ts";
import { readHead } from "./head.ts";
import { Session, type SessionListener, type Transport } from "./session.ts";
import { ErrorCode, type Stream } from "./stream.ts";
import { TokenBucket } from "./token-bucket.ts";

const MEBIBYTE = 1024 * 1024;
/** Far above http_header_max, so that a head that is too large can still be read and answered with 431. */
const MAX_HEADER_LIST = 128 * 1024;
/** How long requests are still accepted after the first GOAWAY, since some may already be on their way. */
const NOTICE_PERIOD = 2000;
/** Streams are looked at this often within http_send_timeout, so that none needs a timer of its own. */
const STALL_CHECKS = 4;

const floods = new ThrottledLog("HTTP/2 floods", log.info);

function sessionOptions({ http2MaxStreams }: HttpSettings): Http2Options {
  return {
    isServer: true,
    isShared: false,
    settings: [
      [Http2Setting.maxConcurrentStreams, http2MaxStreams],
      [Http2Setting.initialWindowSize, MEBIBYTE],
      [Http2Setting.maxHeaderListSize, MAX_HEADER_LIST],
    ].flat(),
    connectionWindow: 8 * MEBIBYTE,
    maxSentHead: MEBIBYTE,
    maxQueuedFrames: 2000 + 4 * http2MaxStreams,
  };
}

/** HTTP/2 on a client's connection. Adds flood limits and deadlines to the session. */
export class Http2Connection implements Protocol, Transport, SessionListener, StreamOwner {
  readonly connection: Connection;
  readonly service: Service;
  readonly #session: Session;
  readonly #resets = new TokenBucket(500, 30);
  readonly #pings = new TokenBucket(1000, 100);
  readonly #mistakes = new TokenBucket(100, 0);
  /** What the deadline is waiting for. A number is the id of a stream whose head is incomplete. */
  #awaited: number | "request" | "nothing" = 0;
  #hasServed = false;
  /** How many stall checks have run since any stream made progress. */
  #idleChecks = 0;
  #stallWatch?: NodeJS.Timeout;
  #noticePeriod?: NodeJS.Timeout;

  constructor(connection: Connection, service: Service) {
    this.connection = connection;
    this.service = service;
    this.#session = new Session(sessionOptions(service.http), this, this);
  }

  start(): void {
    const { headerTimeout, sendTimeout } = this.service.http;
    this.connection.protocol = this;
    this.connection.expireIn(headerTimeout);
    this.#stallWatch = setInterval(() => this.#resetStalled(), sendTimeout / STALL_CHECKS);
    if (this.connection.isRetiring) this.retire();
  }

  // From the connection.

  received(input: Buffer, start: number, end: number): void {
    this.#session.receive(input.subarray(start, end));
    this.#settleDeadline();
  }

  drained(): void {
    this.#session.flush();
  }

  expired(): void {
    if (this.#awaited === "request") this.retire();
    else this.#session.destroy();
  }

  retire(): void {
    if (this.#noticePeriod) return;
    this.#noticePeriod = setTimeout(() => this.#session.close(), NOTICE_PERIOD);
    // A client that has just connected is about to send a request, which a GOAWAY would make fail.
    if (this.#hasServed) this.#session.giveNotice();
  }

  peerEnded(): void {
    this.#session.destroy();
  }

  unfinished(): Http2Exchange[] {
    return [...this.#session.streams.values()].flatMap(({ listener, isSent }) =>
      listener instanceof Http2Exchange && !isSent ? listener : [],
    );
  }

  evict(): void {
    this.#session.destroy();
  }

  closed(): void {
    this.#session.destroy();
  }

  // From the session.

  get isCongested(): boolean {
    return this.connection.isCongested;
  }

  write(bytes: Buffer): void {
    this.connection.write("", bytes, bytes.length);
  }

  end(): void {
    clearInterval(this.#stallWatch);
    clearTimeout(this.#noticePeriod);
    this.connection.end();
  }

  opened(stream: Stream, fields: string[]): void {
    if (!this.#hasServed) {
      this.#hasServed = true;
      if (this.#noticePeriod) this.#session.giveNotice();
      else if (this.service.http.keepAliveTime === 0) this.retire();
    }
    this.#settleDeadline();
    new Http2Exchange(this, stream, readHead(fields, this.service.http.headerMax)).start();
  }

  streamClosed(): void {
    this.#settleDeadline();
  }

  pinged(): void {
    this.#spend(this.#pings, "pings");
  }

  noticed(frame: "settings" | "goaway" | "invalid"): void {
    if (frame === "invalid") this.#spend(this.#mistakes, "invalid frames");
    else this.#spend(this.#pings, frame === "settings" ? "settings" : "GOAWAY frames");
  }

  // From its exchanges.

  noteProgress(): void {
    this.#idleChecks = 0;
  }

  /** Counts a request that was given up, whether the client reset it or made the server do so. */
  noteReset(): void {
    this.#spend(this.#resets, "resets");
  }

  #settleDeadline(): void {
    // The first head's time has been running since the connection opened.
    if (!this.#hasServed || !this.connection.isOpen) return;
    const { partialHead, streams } = this.#session;
    const awaited = partialHead > 0 ? partialHead : streams.size === 0 ? "request" : "nothing";
    if (awaited === this.#awaited) return;
    this.#awaited = awaited;
    const { headerTimeout, keepAliveTime } = this.service.http;
    if (awaited === "nothing") this.connection.deadline = NEVER;
    else this.connection.expireIn(awaited === "request" ? keepAliveTime : headerTimeout);
  }

  #resetStalled(): void {
    const session = this.#session;
    const isMoving = this.#idleChecks++ < STALL_CHECKS / 2;
    // A stream may only be waiting for its turn.
    if (session.streams.size === 0 || (isMoving && session.remoteWindow <= 0)) return;
    // A client cannot open its window for bytes that have yet to reach it. The connection has its own time-out.
    if (this.connection.unsent > 0) return;
    for (const stream of session.streams.values()) {
      if (stream.hasUnsent && ++stream.idleChecks > STALL_CHECKS) stream.reset(ErrorCode.internal);
    }
  }

  #spend(bucket: TokenBucket, what: string): void {
    if (bucket.spend() || !this.#session.isOpen) return;
    floods.write(
      `closed an HTTP/2 connection from ${this.connection.remote?.address ?? "a local client"}: too many ${what}`,
    );
    this.#session.destroy(ErrorCode.enhanceYourCalm);
  }
}
