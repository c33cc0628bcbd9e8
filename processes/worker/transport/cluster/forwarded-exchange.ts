import type { Service } from "../../core/exchange.ts";
import { ConnectionStream } from "../connection/stream.ts";
import type { UpgradableExchange } from "../connection/upgrade.ts";
import { Http2Exchange } from "../http2/exchange.ts";
import { ErrorCode } from "../http2/stream.ts";
import type { ForwardedConnection } from "./forwarded-connection.ts";
import { PATH_KEPT, type PackedHead } from "./wire.ts";

/** A request that the front has forwarded to this minion, and its response. */
export class ForwardedExchange extends Http2Exchange implements UpgradableExchange {
  readonly routeKey: string;
  readonly frontKeepsPath: boolean;
  readonly wantsUpgrade: boolean;
  readonly #connection: ForwardedConnection;
  #isBodyHeldBack: boolean;

  constructor(
    connection: ForwardedConnection,
    service: Service,
    { method, routeKey }: { method: string; routeKey: string },
    [mode, , target, version, rawHeaders, keepsPath]: PackedHead,
  ) {
    const upgrade = mode === "upgrade";
    super({ connection, service }, connection.stream, {
      method,
      target,
      version,
      rawHeaders,
      upgrade,
      fault: undefined,
    });
    this.routeKey = routeKey;
    this.frontKeepsPath = keepsPath === true;
    this.wantsUpgrade = upgrade;
    this.#connection = connection;
    this.#isBodyHeldBack = mode === "verdict";
  }

  upgrade(): ConnectionStream {
    const transport = new ConnectionStream(this.#connection);
    this.#connection.tunnel();
    return transport;
  }

  /** Tells the front that the request has passed the guards, and which headers they have set. */
  pass(): void {
    this.#connection.grant();
    this.respond(this.keepsPath ? PATH_KEPT : 204);
  }

  /** Tells the front that nothing has been done, so that it may try another minion. */
  refuse(): void {
    this.stream.reset(ErrorCode.refusedStream);
    this.lost();
  }

  override closed(): void {
    this.#connection.onClosed();
    super.closed();
  }

  protected override setBodyFlowing(flowing: boolean): void {
    if (this.#isBodyHeldBack && this.status === 0) this.writeContinue();
    this.#isBodyHeldBack = false;
    super.setBodyFlowing(flowing);
  }
}
