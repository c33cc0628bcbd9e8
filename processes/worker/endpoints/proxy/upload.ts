import type { Readable } from "node:stream";
import type { HeaderList } from "../../core/headers.ts";
import type { IncomingBody } from "../../core/incoming-body.ts";
import type { Call } from "./call.ts";

/** More than the usual window lets through before an HTTP/2 upstream refuses a request. */
const MAX_KEPT = 256 * 1024;

export interface UploadOwner {
  /** A part of the body, or its end, has come from the client. */
  uploaded(): void;
  trailers(): HeaderList;
}

/** A request's body on its way to an upstream. It is not read before there is a connection, so that any can have it. */
export class Upload {
  /** Bytes that have come from the client. */
  size = 0;
  isWhole = false;
  /** Whether it waits for the upstream to take more. */
  isBlocked = false;
  readonly #body: Readable;
  readonly #owner: UploadOwner;
  #call?: Call;
  /** All of it so far, while it may have to be sent again. */
  #kept: Buffer[] | undefined = [];

  constructor({ stream: body }: IncomingBody, owner: UploadOwner) {
    this.#body = body;
    this.#owner = owner;
    body.on("data", (chunk: Buffer) => {
      this.size += chunk.length;
      if (this.size > MAX_KEPT) this.forget();
      this.#kept?.push(chunk);
      this.isBlocked = !this.#call?.write(chunk);
      if (this.isBlocked) body.pause();
      owner.uploaded();
    });
    body.on("end", () => {
      this.isWhole = true;
      this.#call?.end(owner.trailers());
      owner.uploaded();
    });
  }

  get canRepeat(): boolean {
    return this.#kept !== undefined;
  }

  sendTo(call: Call): void {
    this.#call = call;
    for (const chunk of this.#kept ?? []) call.write(chunk);
    // Only HTTP/2 can say that a request has not been acted on.
    if (!call.isHttp2) this.forget();
    if (this.isWhole) call.end(this.#owner.trailers());
    else this.resume();
  }

  resume(): void {
    this.isBlocked = false;
    this.#body.resume();
  }

  forget(): void {
    this.#kept = undefined;
  }

  /** The call has been released, and its connection may soon be another request's. */
  detach(): void {
    this.#call = undefined;
    this.#body.pause();
  }
}
