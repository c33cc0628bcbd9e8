// Ends the TLS of the app's connections to its secrets' hosts, and reads the requests on them with a strict llhttp.

import { createServer, type Server } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import tls from "node:tls";
import { codeOf } from "../../../base/errors.ts";
import type { SecretHost } from "../../../settings/model.ts";
import type { Authority } from "./authority.ts";
import { asksForWebSocket, authorityOf, MAX_HEAD_BYTES } from "./request-head.ts";
import { Session, type SessionServices } from "./session.ts";

export const HANDSHAKE_TIMEOUT = 30_000;

export class Terminator {
  readonly #authority: Authority;
  readonly #services: SessionServices;
  readonly #server: Server;
  readonly #tlsServers = new Map<string, tls.Server>();
  readonly #sessions = new WeakMap<Duplex, Session>();

  constructor(authority: Authority, services: SessionServices) {
    this.#authority = authority;
    this.#services = services;
    // It never listens. How long to wait, and to keep a connection, is for the app and the host to say.
    this.#server = createServer({
      insecureHTTPParser: false,
      maxHeaderSize: MAX_HEAD_BYTES,
      keepAliveTimeout: 0,
      requireHostHeader: false,
      shouldUpgradeCallback: asksForWebSocket,
    });
    this.#server.maxHeadersCount = 0;
    this.#server.on("request", (request, response) => {
      response.sendDate = false;
      this.#sessions.get(request.socket)?.onRequest(request, response);
    });
    this.#server.on("upgrade", (request, _stream, early) => {
      this.#sessions.get(request.socket)?.onWebSocket(request, early);
    });
  }

  /** Takes over a connection that the app has made to `peer`, which is a host of one of its secrets. */
  accept(socket: Socket, peer: SecretHost): void {
    this.#tlsServers
      .getOrInsertComputed(authorityOf(peer), () => this.#createTlsServer(peer))
      .emit("connection", socket);
  }

  #createTlsServer(peer: SecretHost): tls.Server {
    const pair = this.#authority.issue(peer.host);
    const server = tls.createServer({ ...pair, ALPNProtocols: ["http/1.1"], handshakeTimeout: HANDSHAKE_TIMEOUT });
    server.on("tlsClientError", (error, socket) => {
      this.#services.warn(`a connection to ${authorityOf(peer)} failed: ${explain(error)}`);
      socket.destroy();
    });
    server.on("secureConnection", (socket) => {
      socket.disableRenegotiation();
      socket.on("error", (error) => {
        const isMalformed = codeOf(error)?.startsWith("HPE_");
        if (isMalformed) this.#services.warn(`a request to ${authorityOf(peer)} was refused: ${error.message}`);
        socket.destroy();
      });
      this.#sessions.set(socket, new Session(socket, peer, this.#services));
      this.#server.emit("connection", socket);
    });
    return server;
  }
}

function explain(error: Error): string {
  const code = codeOf(error) ?? "";
  if (code.endsWith("NO_APPLICATION_PROTOCOL")) {
    return "the client offers only HTTP/2, as gRPC does, and the host of a secret is reached over HTTP/1.1";
  }
  if (/UNKNOWN_CA|BAD_CERTIFICATE|CERTIFICATE_UNKNOWN|ECONNRESET/.test(code)) {
    return "the client broke off the handshake; it must trust the certificates in NODE_EXTRA_CA_CERTS";
  }
  if (/HTTP_REQUEST|WRONG_VERSION_NUMBER/.test(code)) return "the client does not speak TLS, and a secret needs HTTPS";
  return code || error.message;
}
