import type { X509Certificate } from "node:crypto";
import type { Duplex } from "node:stream";

/**
 * A client's connection to a `bind` or `unix` line that names an export. It stays writable after the client has
 * finished sending, until `end()`. It emits "retire" when it should be ended at the protocol's next good moment.
 */
export interface RawConnection extends Duplex {
  /** The client's IP address. Undefined on a Unix socket. */
  readonly address: string | undefined;
  /** The client's port. Undefined on a Unix socket. */
  readonly port: number | undefined;
  readonly secure: boolean;
  /** The name that a TLS client asked for, in lower case. */
  readonly serverName: string | undefined;
  /** The certificate that the domain's `client_verify` accepted. */
  readonly clientCertificate: X509Certificate | undefined;
  /** Whether a reload, a stop or a change of `client_verify` is waiting for this connection to end. */
  readonly isRetiring: boolean;
  /** Milliseconds without traffic after which the connection is closed. It starts at 5000; 0 sets no limit. */
  idleTimeout: number;
}

/**
 * The type of an export that takes connections in place of HTTP.
 *
 * @example
 * export const echo: ConnectionHandler = (connection) => connection.pipe(connection);
 */
export type ConnectionHandler = (connection: RawConnection) => unknown;
