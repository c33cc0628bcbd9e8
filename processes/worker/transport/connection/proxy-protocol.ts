// Takes the client's address from the header with which a trusted proxy begins each connection.
import { readSync } from "node:fs";
import { codeOf, messageOf } from "../../../../base/errors.ts";
import { ThrottledLog } from "../../../../base/log.ts";
import { native, type Watcher } from "../../../../native/index.ts";
import type { HttpSettings } from "../../../../settings/model.ts";
import { AddressList } from "../../core/addresses.ts";
import { type Connection, NEVER, type Protocol, type ProtocolFactory } from "./connection.ts";
import { parseProxyHeader } from "./proxy-header.ts";

/** How long a draining worker waits for a header. */
const RETIREMENT_GRACE = 2000;

const failures = new ThrottledLog("PROXY headers");

/** Any other peer goes straight to `next`, for which a header is a malformed request. */
export function behindProxyHeader(next: ProtocolFactory, http: HttpSettings): ProtocolFactory {
  const trusted = AddressList.of(http.trustedProxies);
  function handOver(connection: Connection): void {
    if (next.context) native.pump.acceptTls(connection.id, next.context);
    next.start(connection);
    if (connection.isRetiring) connection.retire();
    if (connection.isStopping) connection.stop();
  }
  return {
    start(connection: Connection): void {
      if (!trusted.has(connection.remote?.address)) return handOver(connection);
      connection.protocol = new HeaderReader(connection, handOver);
      connection.expireIn(http.headerTimeout);
    },
  };
}

/** Reads the socket itself, and never past the header, because OpenSSL must find what follows still there. */
class HeaderReader implements Protocol {
  readonly #connection: Connection;
  readonly #handOver: (connection: Connection) => void;
  readonly #watcher: Watcher;
  #bytes = Buffer.alloc(0);

  constructor(connection: Connection, handOver: (connection: Connection) => void) {
    this.#connection = connection;
    this.#handOver = handOver;
    connection.setReading(false);
    this.#watcher = new native.Watcher(connection.id, () => this.#onReadable());
    this.#watcher.watch(true, false);
  }

  #onReadable(): void {
    try {
      if (this.#connection.isOpen) this.#read();
    } catch (error) {
      if (codeOf(error) !== "EAGAIN") this.#drop(codeOf(error) ? undefined : messageOf(error));
    }
  }

  #read(): void {
    const connection = this.#connection;
    let header = parseProxyHeader(this.#bytes);
    while (header.wanted > 0) {
      const more = Buffer.allocUnsafe(header.wanted);
      const size = readSync(connection.id, more);
      // A health check may only connect.
      if (size === 0) return this.#drop();
      this.#bytes = Buffer.concat([this.#bytes, more.subarray(0, size)]);
      header = parseProxyHeader(this.#bytes);
    }
    this.#watcher.close();
    connection.remote = header.client ?? connection.remote;
    connection.deadline = NEVER;
    connection.setReading(true);
    this.#handOver(connection);
  }

  #drop(reason?: string): void {
    const address = this.#connection.remote?.address;
    if (reason) failures.write(`closed a trusted proxy's connection: ${reason}`, { address });
    this.#watcher.close();
    this.#connection.destroy();
  }

  expired(): void {
    this.#drop("its PROXY header took longer than http_header_timeout");
  }

  retire(): void {
    this.#connection.expireIn(RETIREMENT_GRACE);
  }

  closed(): void {
    this.#watcher.close();
  }

  // The pump reads a paused connection only once its peer has gone.
  received(): void {
    this.#drop();
  }

  peerEnded(): void {
    this.#drop();
  }

  drained(): void {}
}
