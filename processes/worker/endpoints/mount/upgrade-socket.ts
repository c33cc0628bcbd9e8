import type { UpgradableExchange } from "../../transport/connection/upgrade.ts";
import { openTunnel, type Tunnel } from "../proxy/tunnel.ts";
import { type Callback, ExchangeSocket, type ResponseHead } from "./socket.ts";

/** The socket of an "upgrade" event, on which the application writes its answer by hand. */
export class UpgradeSocket extends ExchangeSocket {
  readonly #exchange: UpgradableExchange;
  #tunnel?: Tunnel;

  constructor(exchange: UpgradableExchange) {
    super(exchange);
    this.#exchange = exchange;
    exchange.onFinish(() => {
      if (exchange.status !== 101) this.destroy();
    });
  }

  override _read(): void {
    this.#tunnel?.fromClient.resume();
  }

  /** If the application refused the upgrade, closing the socket also ends that response. */
  override _destroy(error: Error | null, callback: Callback): void {
    this.#tunnel?.toClient.end();
    if (!error) this.complete();
    super._destroy(error, callback);
  }

  protected override writeHead(head: ResponseHead): void {
    if (head.status !== 101 || this.#exchange.isFinished) return super.writeHead(head);
    this.#tunnel = openTunnel(this.#exchange, head.headers, () => this.destroy());
    const { fromClient } = this.#tunnel;
    fromClient.on("data", (chunk) => this.destroyed || this.push(chunk) || fromClient.pause());
    fromClient.on("end", () => this.push(null));
  }

  protected override writeBody(bytes: Buffer, callback: Callback): void {
    if (!this.#tunnel) super.writeBody(bytes, callback);
    else if (this.#tunnel.toClient.write(bytes)) callback();
    else this.#tunnel.toClient.once("drain", callback);
  }
}
