import { Agent, type ClientRequest, request } from "node:http";
import { isIP, type LookupFunction } from "node:net";
import { connect, type SecureContext, type TLSSocket } from "node:tls";
import type { SecretHost } from "../../../settings/model.ts";
import { MAX_HEAD_BYTES } from "./request-head.ts";

const CONNECT_TIMEOUT = 30_000;

/** How hosts are found and verified. */
export interface Network {
  lookup: LookupFunction;
  trust: SecureContext;
}

/**
 * The verified connection that stands behind one of the app's. It is opened by the first request, opened again if the
 * host closes it, and kept for as long as the app keeps its own.
 */
export class HostConnection extends Agent {
  readonly #peer: SecretHost;
  readonly #network: Network;

  constructor(peer: SecretHost, network: Network) {
    super({ keepAlive: true, maxSockets: 1 });
    this.#peer = peer;
    this.#network = network;
  }

  /** Node sends nothing on it before the host's certificate has been verified. */
  override createConnection(): TLSSocket {
    const { host, port } = this.#peer;
    const { lookup, trust } = this.#network;
    const servername = isIP(host) ? undefined : host;
    const socket = connect({ host, port, servername, lookup, secureContext: trust, rejectUnauthorized: true });
    const giveUp = (): unknown => socket.destroy(new Error(`no connection within ${CONNECT_TIMEOUT / 1000} s`));
    const timer = setTimeout(giveUp, CONNECT_TIMEOUT);
    for (const event of ["secureConnect", "close"]) socket.once(event, () => clearTimeout(timer));
    return socket.setNoDelay();
  }

  request(method: string | undefined, path: string | undefined, headers: string[]): ClientRequest {
    const outgoing = request({ agent: this, method, path, headers, setHost: false, maxHeaderSize: MAX_HEAD_BYTES });
    // Node would otherwise drop headers beyond a count, in silence.
    outgoing.maxHeadersCount = 0;
    return outgoing;
  }
}
