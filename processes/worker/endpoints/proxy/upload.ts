import type { IncomingBody } from "../../core/incoming-body.ts";
import type { Call } from "./call.ts";

/** A request's body on its way to an upstream. It is not read before there is a connection, so that any can have it. */
export class Upload {
  /** Bytes given to the upstream. */
  size = 0;
  isWhole = false;
  /** Whether it waits for the upstream to take more. */
  isBlocked = false;
  readonly #body: IncomingBody;
  #call: Call | undefined;

  constructor(body: IncomingBody, call: Call, onProgress: () => void) {
    this.#body = body;
    this.#call = call;
    body.on("data", (chunk: Buffer) => {
      this.size += chunk.length;
      this.isBlocked = !this.#call?.write(chunk);
      if (this.isBlocked) body.pause();
      onProgress();
    });
    body.on("end", () => {
      this.isWhole = true;
      this.#call?.end();
      onProgress();
    });
  }

  resume(): void {
    this.isBlocked = false;
    this.#body.resume();
  }

  /** The call has been released, and its connection may soon be another request's. */
  detach(): void {
    this.#call = undefined;
  }
}
