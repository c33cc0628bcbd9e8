import { createHash } from "node:crypto";
import type { Exchange } from "../../core/exchange.ts";
import type { HeldChunk } from "../../core/held-chunk.ts";
import { IncomingBody } from "../../core/incoming-body.ts";
import type { RequestLifetime } from "../../core/request-lifetime.ts";
import { ChunkedContent } from "./content.ts";
import { charsetOf } from "./part-head.ts";
import { Spool } from "./spool.ts";

/** A body that has all arrived and may stay in memory, and so needs no spool. */
export function wholeBodyOf({ body, service }: Exchange): HeldChunk | undefined {
  const held = body?.held;
  const threshold = service.http.bodyDiskOffload;
  return held && (threshold === 0 || held.length <= threshold) ? held : undefined;
}

/** A request's body as the application reads it. Nothing is read from the client until the application asks. */
export class RequestBody extends ChunkedContent {
  /** Whether it is handed on as it arrives, once, instead of being kept. */
  isStreamed = false;
  readonly #exchange: Exchange;
  readonly #lifetime: RequestLifetime;
  #kept?: Promise<Spool>;
  #whole?: HeldChunk;
  #isTaken = false;
  #digest?: string;

  constructor(exchange: Exchange, lifetime: RequestLifetime) {
    super();
    this.#exchange = exchange;
    this.#lifetime = lifetime;
  }

  /** Reads the whole body into a spool. From then on it can be read any number of times. */
  keep(): Promise<Spool> {
    this.#kept ??= this.#collect();
    return this.#kept;
  }

  async *chunks(): AsyncGenerator<Buffer> {
    if (this.#kept || this.#whole || !this.isStreamed) return yield* (await this.keep()).read();
    const hash = createHash("sha256");
    for await (const chunk of this.#take()) {
      hash.update(chunk);
      yield chunk;
    }
    this.#digest = hash.digest("hex");
  }

  protected charsetOf(): string | undefined {
    return charsetOf(this.#exchange.header("content-type"));
  }

  protected override get whole(): HeldChunk | undefined {
    if (!this.#isTaken) this.#whole ??= wholeBodyOf(this.#exchange);
    return this.#whole;
  }

  override async bytes(): Promise<Buffer> {
    const { whole } = this;
    if (whole) return whole.bytes;
    await this.keep();
    return super.bytes();
  }

  override async sha256(): Promise<string> {
    // A streamed body is hashed as it goes by.
    if (this.#digest === undefined && this.isStreamed && !this.#kept && !this.#whole)
      for await (const _chunk of this.chunks());
    this.#digest ??= await super.sha256();
    return this.#digest;
  }

  /** The spool is released when the request is over. */
  newSpool(expectedSize?: number): Spool {
    const spool = new Spool(this.#exchange.service.http, expectedSize);
    this.#lifetime.whenOver(() => spool.release());
    return spool;
  }

  /** If a hook or a validator has read the body, gives the exchange one that a mount or a proxy can read again. */
  async restore(): Promise<void> {
    if (!this.#kept || !this.#exchange.body) return;
    const spool = await this.#kept;
    const chunks = spool.read();
    const source = {
      wanted: (): void => {
        chunks.next().then(
          ({ done, value }) => (done ? body.complete() : body.receive(value)),
          () => body.fail(500),
        );
      },
      full: (): void => {},
      failed: (status: number): void => this.#exchange.fail(status),
    };
    const body = new IncomingBody(source, spool.size, spool.size);
    this.#exchange.body = body;
  }

  async #collect(): Promise<Spool> {
    const spool = this.newSpool(this.#exchange.body?.declaredLength);
    const { whole } = this;
    for await (const chunk of whole ? [whole.bytes] : this.#take()) await spool.append(chunk);
    return spool;
  }

  #take(): AsyncIterable<Buffer> | Buffer[] {
    if (this.#isTaken) throw new Error("the body has already been read: stream_body and on_body_chunk do not keep it");
    this.#isTaken = true;
    return this.#exchange.body ?? [];
  }
}
