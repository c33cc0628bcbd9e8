import { log, ThrottledLog } from "../../../../base/log.ts";
import { noteGarbage } from "../../../../native/garbage.compat.ts";
import type { ClientConnection } from "../../core/client-connection.ts";
import type { Exchange } from "../../core/exchange.ts";
import { appendHeader, findHeader, type HeaderList } from "../../core/headers.ts";
import { returnedHeaders } from "../../core/hop-by-hop.ts";
import { HandlerRequest, requestOf } from "../../request/handler-request.ts";
import { failWith } from "../../request/response/failure.ts";
import {
  CLIENT_FIELD,
  type ForwardMode,
  GRANTED,
  HEAD_FIELD,
  MAX_HEAD,
  PATH_KEPT,
  packed,
} from "../../transport/cluster/wire.ts";
import type { UpgradableExchange } from "../../transport/connection/upgrade.ts";
import { ErrorCode, type Stream, type StreamListener } from "../../transport/http2/stream.ts";
import { openTunnel } from "../proxy/tunnel.ts";
import { balancer } from "./balancer.ts";
import type { ActiveRequest, Link } from "./link.ts";
import { Upload } from "./upload.ts";

/** How long a request waits for a link while there are minions, as in a rollout or while a worker restarts. */
const LINK_WAIT = 5000;
/** Bounds retries, so that a request which crashes a worker cannot crash all of them. */
const MAX_DELIVERIES = 3;
const IDEMPOTENT = new Set(["GET", "HEAD", "OPTIONS", "PUT", "DELETE"]);
const NO_LINKS: readonly Link[] = [];

const failures = new ThrottledLog("minions", log.error);
const packedClients = new WeakMap<ClientConnection, string>();

function packClient({ remote, local, tls, clientCertificate }: ClientConnection): string {
  return packed({ remote, local, tls, certificate: clientCertificate?.raw.toString("base64") });
}

/** What a front knows of a route. */
export interface ForwardedRoute {
  key: string;
  /** Whether all requests of a client go to one minion, and not only those of one connection. */
  keepsClients: boolean;
}

/** Forwards one request to a minion, and relays the response. */
export class ForwardedRequest implements ActiveRequest, StreamListener {
  readonly #exchange: Exchange;
  readonly #route: ForwardedRoute;
  readonly #mode: ForwardMode;
  readonly #onPass: (() => void) | undefined;
  readonly #upload: Upload | undefined;
  /** Unset between attempts, and once the stream's events no longer matter. */
  #stream?: Stream;
  #link!: Link;
  #failed = NO_LINKS;
  #deliveries = 0;
  #isGranted = false;
  #awaitsContinue = false;
  #trailers?: HeaderList;
  #deadline?: NodeJS.Timeout;
  #stopWaiting?: () => void;

  /** `onPass` is called if the minion's guards pass the request. Any other outcome is sent to the client. */
  constructor(exchange: Exchange, route: ForwardedRoute, mode: ForwardMode, onPass?: () => void) {
    this.#exchange = exchange;
    this.#route = route;
    this.#mode = mode;
    this.#onPass = onPass;
    this.#upload = exchange.body && mode === "answer" ? new Upload(exchange.body) : undefined;
  }

  start(): void {
    if (this.#exchange.method === "CONNECT") return this.#exchange.respond(501);
    this.#exchange.onFinish(() => this.#release());
    this.#dispatch();
  }

  /** Aborts the request if its client has gone. That is noticed up to one heartbeat late. */
  onHeartbeat(): void {
    if (this.#stream && this.#exchange.disconnectSignal.aborted) this.#exchange.abort();
  }

  #dispatch(): void {
    const exchange = this.#exchange;
    if (exchange.isFinished) return;
    const link = this.#route.keepsClients
      ? balancer.chooseForClient(exchange.address ?? "", this.#failed)
      : balancer.choose(exchange.connection, this.#failed);
    if (link) {
      this.#endWait();
      this.#guard(() => this.#send(link));
    } else if (balancer.isServed) {
      this.#deadline ??= setTimeout(() => this.#giveUp(), LINK_WAIT);
      this.#stopWaiting = balancer.onChange(() => this.#dispatch());
    } else {
      this.#giveUp();
    }
  }

  #giveUp(): void {
    const { method, path } = this.#exchange;
    const reason = this.#failed.length > 0 ? "no other minion takes the request" : "no minion is serving";
    failures.write(`answered 503: ${reason}`, { method, path });
    this.#exchange.fail(503);
  }

  #send(link: Link): void {
    const exchange = this.#exchange;
    const { method, target, version, rawHeaders, keepsPath, body } = exchange;
    const client = packedClients.getOrInsertComputed(exchange.connection, packClient);
    const head = packed([this.#mode, exchange.domain?.server ?? "", target, version, rawHeaders, keepsPath]);
    if (client.length + head.length > MAX_HEAD) return exchange.respond(431);
    const fields = `${CLIENT_FIELD}: ${client}\r\n${HEAD_FIELD}: ${head}\r\n`;
    const start = `:method: ${method}\r\n:scheme: https\r\n:authority: minion\r\n:path: ${this.#route.key}\r\n`;
    this.#link = link;
    this.#stream = link.request(this, start + fields, body !== undefined || this.#mode === "upgrade");
    this.#stream.listener = this;
    this.#isGranted = false;
    // With "expect: 100-continue", the body is read only once the application asks for it.
    this.#awaitsContinue = body !== undefined;
    if (this.#upload && exchange.header("expect")?.toLowerCase() !== "100-continue") this.#sendBody(this.#stream);
  }

  #sendBody({ writable }: Stream): void {
    this.#awaitsContinue = false;
    // For a verdict the body is spooled, because an endpoint on the front may need it afterwards.
    if (this.#upload) this.#upload.sendTo(writable);
    else HandlerRequest.bodyOf(requestOf(this.#exchange)).stream().pipe(writable);
  }

  /** nghttp2 lets nothing come before the status, and trailers have none. */
  head(fields: string[]): void {
    const stream = this.#stream;
    if (!stream) return;
    const status = Number(fields[1]);
    this.#guard(() => {
      if (fields[0] !== ":status") this.#trailers = returnedHeaders(fields);
      else if (status === 103) this.#exchange.sendEarlyHints(returnedHeaders(fields.slice(2)));
      else if (status === 100 && this.#awaitsContinue) this.#sendBody(stream);
      else if (status === GRANTED) this.#isGranted = this.#mode !== "answer";
      else if (status >= 200) this.#onResponse(stream, status, fields);
    });
  }

  data(chunk: Buffer): void {
    const stream = this.#stream;
    this.#guard(() => {
      noteGarbage(chunk.length);
      if (!stream || this.#exchange.write(chunk)) return;
      stream.setReading(false);
      this.#exchange.whenDrained().then(() => stream.setReading(true));
    });
  }

  ended(): void {
    if (this.#stream) this.#guard(() => this.#exchange.end(this.#trailers));
  }

  /** Retries only where the request cannot take effect twice. */
  closed(code: number): void {
    const link = this.#link;
    link.leave(this);
    if (!this.#stream) return;
    const { method, path, status } = this.#exchange;
    this.#stream = undefined;
    this.#upload?.pause();
    this.#failed = [...this.#failed, link];
    const isHarmless =
      code === ErrorCode.refusedStream || (IDEMPOTENT.has(method) && ++this.#deliveries < MAX_DELIVERIES);
    if (status === 0 && isHarmless && this.#upload?.canRepeat !== false) return this.#dispatch();
    failures.write(`minion ${link.peer.node} broke a request off`, { method, path });
    this.#exchange.node = link.peer.node;
    this.#exchange.fail(502);
  }

  #onResponse(stream: Stream, status: number, fields: string[]): void {
    const exchange = this.#exchange;
    const { node } = this.#link.peer;
    const headers: string[] = [];
    for (let index = 2; index < fields.length; index += 2) {
      appendHeader(headers, fields[index] as string, fields[index + 1] as string);
    }
    this.#upload?.forget();
    if (this.#isGranted && this.#onPass) {
      exchange.addedHeaders = headers;
      exchange.keepsPath &&= status === PATH_KEPT;
      this.#release();
      return this.#onPass();
    }
    exchange.node = node;
    if (this.#isGranted) return this.#tunnel(stream, headers);

    if (status > 599) throw new Error(`minion ${node} answered with status ${status}`);
    const length = findHeader(fields, "content-length");
    if (!exchange.begin(status, headers, length === undefined ? undefined : Number(length))) return;
    if (length === undefined && findHeader(headers, "content-type")?.startsWith("text/event-stream")) {
      this.#endOnRetirement();
    }
  }

  /** An event stream never ends by itself, and its client will connect again. */
  #endOnRetirement(): void {
    const exchange = this.#exchange;
    if (exchange.connection.isRetiring) exchange.end();
    else exchange.onFinish(exchange.connection.onRetire(() => exchange.end()));
  }

  #tunnel(stream: Stream, headers: HeaderList): void {
    this.#stream = undefined;
    const cancel = (): void => stream.reset(ErrorCode.cancel);
    const { toClient, fromClient } = openTunnel(this.#exchange as UpgradableExchange, headers, cancel);
    fromClient.pipe(stream.writable);
    toClient.on("drain", () => stream.setReading(true));
    stream.listener = {
      data: (chunk) => toClient.writable && stream.setReading(toClient.write(chunk)),
      ended: () => toClient.end(),
      closed: () => {
        this.#link.leave(this);
        fromClient.unpipe().resume();
        toClient.end();
      },
    };
  }

  #guard(step: () => void): void {
    try {
      step();
    } catch (error) {
      failWith(this.#exchange, error, "forwarding to a minion");
    }
  }

  #endWait(): void {
    clearTimeout(this.#deadline);
    this.#deadline = undefined;
    this.#stopWaiting?.();
  }

  #release(): void {
    const stream = this.#stream;
    this.#stream = undefined;
    this.#endWait();
    if (stream && !(stream.hasInputEnded && stream.isEnding)) stream.reset(ErrorCode.cancel);
  }
}
