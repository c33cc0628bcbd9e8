import { Duplex } from "node:stream";
import { noteGarbage } from "../../../../native/garbage.compat.ts";
import { type Connection, NEVER } from "./connection.ts";

type Callback = (error?: Error | null) => void;

export function closedError(): Error {
  return Object.assign(new Error("the connection has closed"), { code: "EPIPE" });
}

/**
 * A connection as a Node stream, for protocols that libraries speak. It takes the connection over, and emits
 * "retire" when the connection should end soon, "stop" as well when the whole server is stopping, "evict" when
 * it is about to be cut off, and "expire" when the connection's deadline passes.
 */
export class ConnectionStream extends Duplex {
  readonly connection: Connection;
  #onDrained?: Callback;

  constructor(connection: Connection, options?: object) {
    super(options);
    this.connection = connection;
    connection.deadline = NEVER;
    connection.protocol = {
      received: (input, start, end) => {
        noteGarbage(end - start);
        connection.setReading(this.push(Buffer.from(input.subarray(start, end))));
      },
      peerEnded: () => this.push(null),
      drained: () => this.#resumeWriting(),
      expired: () => this.emit("expire"),
      retire: () => this.emit("retire"),
      stop: () => this.emit("stop"),
      evict: () => this.emit("evict"),
      closed: () => this.destroy(),
    };
    if (connection.isRetiring) setImmediate(() => this.emit("retire"));
    if (connection.isStopping) setImmediate(() => this.emit("stop"));
  }

  override _read(): void {
    this.connection.setReading(true);
  }

  override _writev(chunks: { chunk: Buffer }[], callback: Callback): void {
    for (const { chunk } of chunks) {
      this.connection.write("", chunk, chunk.length);
      noteGarbage(chunk.length);
    }
    if (this.connection.isCongested) this.#onDrained = callback;
    else callback();
  }

  override _final(callback: Callback): void {
    this.connection.end();
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    // What has been written still goes out, as it would from a socket's buffer.
    this.connection.end();
    this.#resumeWriting(error ?? closedError());
    callback(error);
  }

  #resumeWriting(error?: Error): void {
    const callback = this.#onDrained;
    this.#onDrained = undefined;
    callback?.(error);
  }
}
