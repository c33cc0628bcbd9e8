import type { ClientHttp2Stream, IncomingHttpHeaders } from "node:http2";
import { log, ThrottledLog } from "../../../../ipc/log.ts";
import { noteGarbage } from "../../../../native/garbage.ts";
import type { Connection } from "../../connection/connection.ts";
import { HandlerRequest, requestOf } from "../../handler/request.ts";
import type { Exchange, UpgradableExchange } from "../../http/exchange.ts";
import { appendHeader, type HeaderList } from "../../http/headers.ts";
import { openTunnel } from "../../proxy/tunnel.ts";
import { failWith } from "../../response/failure.ts";
import { CLIENT_FIELD, GRANTED, HEAD_FIELD, MAX_HEAD, packed, REFUSED_STREAM, type Wish } from "../wire.ts";
import type { Link, Passenger } from "./link.ts";
import { rotation } from "./rotation.ts";
import { Upload } from "./upload.ts";

/** How long a request waits for a link while minions serve, as in a rollout or while a worker restarts. */
const PATIENCE = 5000;
/** A request that ends the worker which takes it must not get round to all of them. */
const MAX_DELIVERIES = 3;
const IDEMPOTENT = new Set(["GET", "HEAD", "OPTIONS", "PUT", "DELETE"]);
const END_STREAM = 0x1;
const NO_LINKS: readonly Link[] = [];

const failures = new ThrottledLog("minions", log.error);
const packedClients = new WeakMap<Connection, string>();

function packClient({ remote, local, tls, clientCertificate }: Connection): string {
  return packed({ remote, local, tls, certificate: clientCertificate?.raw.toString("base64") });
}

function ignore(): void {}

/** One request on its way to a minion, and the answer on its way back. */
export class Errand implements Passenger {
  readonly #exchange: Exchange;
  readonly #routeKey: string;
  readonly #wish: Wish;
  readonly #onPass: (() => void) | undefined;
  readonly #upload: Upload | undefined;
  /** Unset unless its outcome matters. */
  #stream?: ClientHttp2Stream;
  #failed = NO_LINKS;
  #deliveries = 0;
  #isGranted = false;
  #isAnswered = false;
  #deadline?: NodeJS.Timeout;
  #stopWaiting?: () => void;

  /** `onPass` hears of a verdict that lets the request on. Any other outcome is sent to the client. */
  constructor(exchange: Exchange, routeKey: string, wish: Wish, onPass?: () => void) {
    this.#exchange = exchange;
    this.#routeKey = routeKey;
    this.#wish = wish;
    this.#onPass = onPass;
    this.#upload = exchange.body && wish === "answer" ? new Upload(exchange.body) : undefined;
  }

  start(): void {
    if (this.#exchange.method === "CONNECT") return this.#exchange.respond(501);
    this.#exchange.onFinish(() => this.#release());
    this.#dispatch();
  }

  /** A signal costs too much for every request, and one that is over by now had no use for it. */
  onBeat(): void {
    if (this.#stream && this.#exchange.signal.aborted) this.#exchange.abort();
  }

  #dispatch(): void {
    const exchange = this.#exchange;
    if (exchange.isFinished) return;
    const link = rotation.choose(exchange.connection, this.#failed);
    if (link) {
      this.#endWait();
      this.#guard(() => this.#send(link));
    } else if (rotation.isServed) {
      this.#deadline ??= setTimeout(() => this.#giveUp(), PATIENCE);
      this.#stopWaiting = rotation.onChange(() => this.#dispatch());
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
    const { method, target, version, rawHeaders, body } = exchange;
    const client = packedClients.getOrInsertComputed(exchange.connection, packClient);
    const head = packed([this.#wish, exchange.domain?.server ?? "", target, version, rawHeaders]);
    if (client.length + head.length > MAX_HEAD) return exchange.respond(431);
    const fields = { ":method": method, ":path": this.#routeKey, [CLIENT_FIELD]: client, [HEAD_FIELD]: head };
    const stream = link.request(this, fields, !body && this.#wish !== "upgrade");
    this.#stream = stream;
    this.#isGranted = false;
    // Whatever the error, the stream closes.
    stream.on("error", ignore);
    stream.on("close", () => this.#onClose(link, stream));
    stream.on("response", (headers: IncomingHttpHeaders, flags: number, raw: string[]) => {
      if (stream === this.#stream) this.#guard(() => this.#onResponse(link, stream, headers, flags, raw));
    });
    if (this.#wish !== "answer") {
      stream.on("headers", (headers) => {
        this.#isGranted ||= headers[":status"] === GRANTED[":status"];
      });
    }
    if (body) this.#sendBody(stream);
  }

  /** The client is invited to send only if the application reads. */
  #sendBody(stream: ClientHttp2Stream): void {
    const exchange = this.#exchange;
    const send = (): void => {
      if (stream !== this.#stream) return;
      // A body that a guard reads is kept, for whatever comes to serve the request here.
      if (this.#upload) this.#upload.sendTo(stream);
      else HandlerRequest.bodyOf(requestOf(exchange)).stream().pipe(stream);
    };
    if (this.#upload && exchange.header("expect")?.toLowerCase() !== "100-continue") send();
    else stream.once("continue", send);
  }

  #onResponse(link: Link, stream: ClientHttp2Stream, head: IncomingHttpHeaders, flags: number, raw: string[]): void {
    const exchange = this.#exchange;
    const headers: string[] = [];
    for (let index = 0; index < raw.length; index += 2) {
      if (raw[index] !== ":status") appendHeader(headers, raw[index] as string, raw[index + 1] as string);
    }
    this.#upload?.forget();
    this.#isAnswered = (flags & END_STREAM) !== 0;
    if (this.#isGranted && this.#onPass) {
      exchange.addedHeaders = headers;
      this.#release();
      return this.#onPass();
    }
    exchange.node = link.peer.node;
    if (this.#isGranted) return this.#tunnel(stream, headers);

    const status = Number(head[":status"]);
    if (!(status >= 200 && status <= 599)) throw new Error(`minion ${link.peer.node} answered with status ${status}`);
    const length = head["content-length"];
    if (!exchange.begin(status, headers, length === undefined ? undefined : Number(length))) return;
    this.#relayBody(stream);
    if (length === undefined && head["content-type"]?.startsWith("text/event-stream")) this.#endOnRetirement();
  }

  #relayBody(stream: ClientHttp2Stream): void {
    const exchange = this.#exchange;
    stream.on("data", (chunk: Buffer) =>
      this.#guard(() => {
        noteGarbage(chunk.length);
        if (exchange.write(chunk)) return;
        stream.pause();
        exchange.whenDrained().then(() => stream.resume());
      }),
    );
    stream.on("end", () => {
      // The input of a stream that has been reset ends too, however little of it came.
      if (stream.destroyed || stream.rstCode) return;
      this.#isAnswered = true;
      this.#guard(() => exchange.end());
    });
  }

  /** An event stream never ends by itself, and its client will connect again. */
  #endOnRetirement(): void {
    const exchange = this.#exchange;
    if (exchange.connection.isRetiring) exchange.end();
    else exchange.onFinish(exchange.connection.onRetire(() => exchange.end()));
  }

  #tunnel(stream: ClientHttp2Stream, headers: HeaderList): void {
    this.#stream = undefined;
    const { toClient, fromClient } = openTunnel(this.#exchange as UpgradableExchange, headers, () => cancel(stream));
    fromClient.pipe(stream).pipe(toClient);
    stream.on("close", () => {
      fromClient.resume();
      toClient.end();
    });
  }

  /** Tries again only where that cannot make the request take effect twice. */
  #onClose(link: Link, stream: ClientHttp2Stream): void {
    link.leave(this);
    if (stream !== this.#stream) return;
    const { method, path, status } = this.#exchange;
    this.#stream = undefined;
    this.#upload?.pause();
    this.#failed = [...this.#failed, link];
    const isHarmless =
      stream.rstCode === REFUSED_STREAM || (IDEMPOTENT.has(method) && ++this.#deliveries < MAX_DELIVERIES);
    if (status === 0 && isHarmless && this.#upload?.canRepeat !== false) return this.#dispatch();
    failures.write(`minion ${link.peer.node} broke a request off`, { method, path });
    this.#exchange.node = link.peer.node;
    this.#exchange.fail(502);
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
    if (this.#isAnswered && stream?.writableEnded) stream.resume();
    else if (stream) cancel(stream);
  }
}

/** `close` would first end the stream, and the request's body would look whole. */
function cancel(stream: ClientHttp2Stream): void {
  if (!stream.destroyed) stream.destroy(new Error("the request is over"));
}
