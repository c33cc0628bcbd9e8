import type { Readable, Writable } from "node:stream";
import type { IncomingBody } from "../../core/incoming-body.ts";

/** More than flow control lets through before a minion starts reading, so a refused request can always be retried. */
const MAX_KEPT = 512 * 1024;

/** A request's body on its way to a minion. Its start is kept, in case another has to be tried. */
export class Upload {
  readonly #body: Readable;
  #kept: Buffer[] | undefined = [];
  #size = 0;
  #isReading = false;

  constructor(body: IncomingBody) {
    this.#body = body.stream;
  }

  get canRepeat(): boolean {
    return this.#kept !== undefined;
  }

  sendTo(stream: Writable): void {
    if (!this.#isReading) this.#body.on("data", (chunk: Buffer) => this.#keep(chunk));
    this.#isReading = true;
    for (const chunk of this.#kept ?? []) stream.write(chunk);
    this.#body.pipe(stream);
  }

  pause(): void {
    this.#body.unpipe();
  }

  forget(): void {
    this.#kept = undefined;
  }

  #keep(chunk: Buffer): void {
    this.#size += chunk.length;
    if (this.#size > MAX_KEPT) this.forget();
    this.#kept?.push(chunk);
  }
}
