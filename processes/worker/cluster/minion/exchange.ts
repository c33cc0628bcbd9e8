import type { ServerHttp2Stream } from "node:http2";
import { ConnectionStream } from "../../connection/stream.ts";
import type { Service, UpgradableExchange } from "../../http/exchange.ts";
import { Http2Exchange, type StreamOwner } from "../../http2/exchange.ts";
import { GRANTED, type PackedHead, REFUSED_STREAM } from "../wire.ts";
import type { ForwardedConnection } from "./connection.ts";

function ignore(): void {}

/** A request as the client made it of the front, and its response. */
export class ForwardedExchange extends Http2Exchange implements UpgradableExchange {
  readonly routeKey: string;
  readonly wantsUpgrade: boolean;
  readonly #stream: ServerHttp2Stream;
  readonly #connection: ForwardedConnection;
  #isBodyHeldBack: boolean;

  constructor(
    connection: ForwardedConnection,
    service: Service,
    { method, routeKey }: { method: string; routeKey: string },
    [wish, , target, version, rawHeaders]: PackedHead,
  ) {
    // The front deals with clients that are slow or that reset too much.
    const owner: StreamOwner = { connection, service, isBusyWithOthers: true, noteProgress: ignore, noteReset: ignore };
    const upgrade = wish === "upgrade";
    super(owner, connection.stream, { method, target, version, rawHeaders, upgrade, fault: undefined });
    this.routeKey = routeKey;
    this.wantsUpgrade = upgrade;
    this.#stream = connection.stream;
    this.#connection = connection;
    this.#isBodyHeldBack = wish === "verdict";
  }

  upgrade(): ConnectionStream {
    const transport = new ConnectionStream(this.#connection);
    this.#connection.tunnel();
    return transport;
  }

  /** Tells the front that the guards let the request on, and which headers they have set. */
  pass(): void {
    if (!this.#stream.closed) this.#stream.additionalHeaders(GRANTED);
    this.respond(204);
  }

  /** Tells the front that nothing has been done, so that it may try another minion. */
  refuse(): void {
    this.#stream.close(REFUSED_STREAM);
    this.lost();
  }

  protected override setBodyFlowing(flowing: boolean): void {
    if (this.#isBodyHeldBack && this.status === 0) this.writeContinue();
    this.#isBodyHeldBack = false;
    super.setBodyFlowing(flowing);
  }
}
