import type { Request } from "../../../api/index.ts";
import type { Exchange } from "../http/exchange.ts";

/** A handler's view of an exchange. Nothing is worked out until it is read. */
export class HandlerRequest implements Request {
  readonly #exchange: Exchange;
  readonly #body: Buffer;

  constructor(exchange: Exchange, body: Buffer) {
    this.#exchange = exchange;
    this.#body = body;
  }

  get method(): string {
    return this.#exchange.method;
  }

  get host(): string {
    return this.#exchange.host;
  }

  get path(): string {
    return this.#exchange.path;
  }

  get query(): string {
    return this.#exchange.query;
  }

  get captures(): readonly (string | undefined)[] {
    return this.#exchange.captures;
  }

  get address(): string | undefined {
    return this.#exchange.address;
  }

  get signal(): AbortSignal {
    return this.#exchange.signal;
  }

  header(name: string): string | undefined {
    return this.#exchange.header(name.toLowerCase());
  }

  async bytes(): Promise<Buffer> {
    return this.#body;
  }

  async text(): Promise<string> {
    return this.#body.toString();
  }
}
