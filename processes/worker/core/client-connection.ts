import type { X509Certificate } from "node:crypto";
import type { SocketAddress } from "../../../native/index.ts";

/** Output beyond this size may take a slow client long enough to matter. */
export const LARGE_OUTPUT: number = 64 * 1024;

export interface TlsState {
  /** From SNI, in lower case. */
  serverName: string | undefined;
  /** The domain whose certificate was presented, and whose CA verified the client's. */
  domainId: string;
}

/** What a request may know of the connection that it came on. The transport implements it. */
export interface ClientConnection {
  /** Undefined on a Unix socket. */
  readonly remote: SocketAddress | undefined;
  readonly local: SocketAddress | undefined;
  readonly tls?: TlsState;
  /** Present only if it has been verified. */
  readonly clientCertificate: X509Certificate | undefined;
  readonly isOpen: boolean;
  /** Whether it is to close as soon as no request is in progress, as in a reload. */
  readonly isRetiring: boolean;
  onClose?: () => void;
  /** Calls back when it starts retiring. Returns a function that removes the callback. */
  onRetire(callback: () => void): () => void;
}

/** Adds to what happens when it closes. */
export function whenClosed(connection: ClientConnection, callback: () => void): void {
  const earlier = connection.onClose;
  connection.onClose = (): void => {
    earlier?.();
    callback();
  };
}
