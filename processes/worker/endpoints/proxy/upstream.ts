import type { Agent, ClientRequest } from "node:http";
import type { AgentOptions, RequestOptions } from "node:https";
import { isIP } from "node:net";
import { insideJail } from "../../../../sandbox/enter.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { ProxySettings } from "../../../../settings/model.ts";
import { parseUpstreamUrl, type UpstreamAddress } from "../../../../settings/upstream-url.ts";

const http = process.getBuiltinModule("node:http");

/** Below the 5 seconds after which Node and Apache close idle connections, so that few requests race with a close. */
const IDLE_TIME = 4000;
const MAX_IDLE_CONNECTIONS = 256;
/** Longer, because a client has to log in again on a new connection. */
const PRIVATE_IDLE_TIME = 60_000;
const MAX_PRIVATE_IDLE_CONNECTIONS = 6;
const MAX_HEAD_BYTES = 64 * 1024;
/** How long an unreachable upstream is tried only after all others. */
const DOWN_TIME = 10_000;

/** One server that requests are forwarded to, and its pool of connections. */
export class Upstream {
  readonly url: string;
  readonly address: UpstreamAddress;
  /** Shared by all clients. */
  readonly pool: Agent;
  /** Makes a new connection for each request. */
  readonly unpooled: Agent;
  readonly #createAgent: (options?: AgentOptions) => Agent;
  #downUntil = 0;

  constructor(url: string, { trusted }: ProxySettings) {
    this.url = url;
    this.address = parseUpstreamUrl(url);
    const { peer, isSecure } = this.address;
    const options: AgentOptions & RequestOptions =
      "socket" in peer ? { socketPath: reachablePath(peer.socket) } : { ...peer };
    if (isSecure && "host" in peer) {
      options.servername = isIP(peer.host) ? "" : peer.host;
      options.secureContext = process.getBuiltinModule("node:tls").createSecureContext({ ca: trusted });
    }
    const client = isSecure ? process.getBuiltinModule("node:https") : http;
    this.#createAgent = (pooling) => new client.Agent({ ...options, ...pooling });
    this.unpooled = this.#createAgent();
    this.pool = this.#createAgent({ keepAlive: true, timeout: IDLE_TIME, maxFreeSockets: MAX_IDLE_CONNECTIONS });
  }

  get isDown(): boolean {
    return performance.now() < this.#downUntil;
  }

  set isDown(isDown: boolean) {
    this.#downUntil = isDown ? performance.now() + DOWN_TIME : 0;
  }

  /** For one client's connections. */
  createPrivatePool(): Agent {
    return this.#createAgent({
      keepAlive: true,
      timeout: PRIVATE_IDLE_TIME,
      maxFreeSockets: MAX_PRIVATE_IDLE_CONNECTIONS,
    });
  }

  /** Nothing is sent until the request is written to or ended. */
  request(method: string, path: string, headers: string[], agent: Agent): ClientRequest {
    // Node puts a method in upper case, and given a list of headers it fixes the head at once.
    const isUpperCase = method === method.toUpperCase();
    // Not http.request, which an application's tracer may have replaced with one that garbles a list of headers.
    const request = new http.ClientRequest({
      agent,
      protocol: this.address.isSecure ? "https:" : "http:",
      method,
      path,
      headers: isUpperCase ? headers : undefined,
      setHost: false,
      maxHeaderSize: MAX_HEAD_BYTES,
    });
    request.method = method;
    for (let index = 0; !isUpperCase && index < headers.length; index += 2) {
      request.appendHeader(headers[index] as string, headers[index + 1] as string);
    }
    // Node would otherwise drop headers beyond a count, in silence.
    request.maxHeadersCount = 0;
    return request;
  }
}

function reachablePath(socket: string): string {
  const path = insideJail(socket);
  if (path === undefined) throw new Error(`proxy: ${quoted(socket)} lies outside the workers' root; move it there`);
  return path;
}
