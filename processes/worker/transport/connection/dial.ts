// Makes a connection to an upstream: resolves its name, races its addresses, and shakes hands.
import { X509Certificate } from "node:crypto";
import type { LookupAddress } from "node:dns";
import { isIP } from "node:net";
import type { SecureContext } from "node:tls";
import { getSystemErrorName } from "node:util";
import { native } from "../../../../native/index.ts";
import type { Destination } from "../../../../settings/model.ts";
import { type Failure, OutgoingConnection, type OutgoingProtocol } from "./outgoing.ts";

/** How long one address has to itself, before the next is tried beside it (RFC 8305). */
const HEAD_START = 250;

/** A peer that needs no connect(). `open` throws if it takes no connection. */
export interface LocalPeer {
  open(protocol: OutgoingProtocol): OutgoingConnection;
}

export interface ClientTls {
  /** From `clientContext`. */
  context: SecureContext;
  /** What the certificate must be for. Unset: nothing is verified. */
  host: string | undefined;
  /** For ALPN. */
  protocols: readonly string[];
}

export interface DialListener {
  /** The listener must give the connection its protocol. `negotiated` is ALPN's outcome, if any. */
  connected(connection: OutgoingConnection, negotiated: string): void;
  failed(error: Error): void;
}

/** Without `trusted`, the public roots are. It keeps a session to resume, so it is for one server only. */
export function clientContext(verifies: boolean, trusted?: string[]): SecureContext {
  const context = process.getBuiltinModule("node:tls").createSecureContext({ ca: verifies ? trusted : [] });
  native.prepareClientContext(context, verifies);
  return context;
}

/** Calls its listener once, and never before the constructor has returned, unless it is cancelled. */
export class Dial {
  readonly #tls: ClientTls | undefined;
  readonly #listener: DialListener;
  readonly #attempts = new Set<OutgoingConnection>();
  readonly #errors: string[] = [];
  #untried: { address: string; port?: number }[] = [];
  #timer?: NodeJS.Timeout;
  #isOver = false;

  constructor(peer: Destination | LocalPeer, tls: ClientTls | undefined, listener: DialListener) {
    this.#tls = tls;
    this.#listener = listener;
    if ("open" in peer) this.#attempt("", (protocol) => peer.open(protocol));
    else if ("socket" in peer) this.#race([{ address: peer.socket }]);
    else if (isIP(peer.host)) this.#race([{ address: peer.host, port: peer.port }]);
    else this.#resolve(peer.host, peer.port);
  }

  cancel(): void {
    this.#isOver = true;
    this.#keepOnly(undefined);
  }

  #resolve(host: string, port: number): void {
    // Read each time, because a jail replaces `lookup`.
    const dns = process.getBuiltinModule("node:dns");
    dns.lookup(host, { all: true, hints: dns.ADDRCONFIG }, (error, found) => {
      if (error) this.#fail(error);
      else if (!this.#isOver) this.#race(alternating(found).map(({ address }) => ({ address, port })));
    });
  }

  #race(addresses: { address: string; port?: number }[]): void {
    this.#untried = addresses;
    this.#tryNext();
  }

  #tryNext(): void {
    clearTimeout(this.#timer);
    const next = this.#untried.shift();
    if (!next) {
      if (this.#attempts.size === 0) queueMicrotask(() => this.#fail(new Error(this.#errors.join("; "))));
      return;
    }
    if (this.#untried.length > 0) this.#timer = setTimeout(() => this.#tryNext(), HEAD_START);
    const name = next.port === undefined ? next.address : `${next.address}:${next.port}`;
    this.#attempt(name, (protocol) => {
      const fd = native.connect(next.address, next.port);
      if (fd < 0) throw new Error(`connect ${getSystemErrorName(fd)} ${name}`);
      return new OutgoingConnection(fd, protocol);
    });
  }

  #attempt(name: string, open: LocalPeer["open"]): void {
    let connection: OutgoingConnection;
    let isConnected = false;
    const onFailure = ({ code, reason }: Failure = {}): void => {
      if (!this.#attempts.delete(connection)) return;
      connection.destroy();
      this.#errors.push(isConnected ? (reason ?? "it broke the TLS handshake off") : `connect ${code} ${name}`);
      this.#tryNext();
    };
    try {
      connection = open({
        connected: () => {
          isConnected = true;
          this.#onConnected(connection);
        },
        secured: () => this.#onSecured(connection),
        // Only before a handshake, where it could be anyone's.
        received: () => onFailure(),
        peerEnded: onFailure,
        closed: onFailure,
      });
      this.#attempts.add(connection);
    } catch (error) {
      this.#errors.push((error as Error).message);
      this.#tryNext();
    }
  }

  #onConnected(connection: OutgoingConnection): void {
    this.#keepOnly(connection);
    if (!this.#tls) return this.#succeed(connection, "");
    const { context, host = "", protocols } = this.#tls;
    const offer = protocols.map((name) => String.fromCharCode(name.length) + name).join("");
    native.pump.startTls(connection.id, context, isIP(host) ? "" : host, offer);
  }

  /** OpenSSL has verified the chain. */
  #onSecured(connection: OutgoingConnection): void {
    const host = this.#tls?.host;
    const error = host === undefined ? undefined : checkName(host, native.pump.peerCertificate(connection.id));
    if (error) this.#fail(error);
    else this.#succeed(connection, native.pump.negotiatedProtocol(connection.id));
  }

  #keepOnly(winner: OutgoingConnection | undefined): void {
    clearTimeout(this.#timer);
    this.#untried = [];
    this.#errors.length = 0;
    for (const connection of this.#attempts) {
      if (connection !== winner && this.#attempts.delete(connection)) connection.destroy();
    }
  }

  #succeed(connection: OutgoingConnection, negotiated: string): void {
    this.#isOver = true;
    this.#attempts.clear();
    this.#listener.connected(connection, negotiated);
  }

  #fail(error: Error): void {
    if (this.#isOver) return;
    this.cancel();
    this.#listener.failed(error);
  }
}

function checkName(host: string, der: Buffer | undefined): Error | undefined {
  if (!der) return new Error("it has no certificate");
  return process.getBuiltinModule("node:tls").checkServerIdentity(host, new X509Certificate(der).toLegacyObject());
}

/** The two families take turns, so that a broken one delays a connection only once. */
function alternating(found: LookupAddress[]): LookupAddress[] {
  const preferred = found.filter(({ family }) => family === found[0]?.family);
  const others = found.filter(({ family }) => family !== found[0]?.family);
  return [...preferred.flatMap((each, index) => [each, others[index] ?? []].flat()), ...others.slice(preferred.length)];
}
