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
const MAX_HEAD_BYTES = 64 * 1024;
/** How long an unreachable upstream is tried only after all others. */
const DOWN_TIME = 10_000;

/** One server that requests are forwarded to, and its pool of connections. */
export class Upstream {
  readonly url: string;
  readonly address: UpstreamAddress;
  readonly #client: Pick<typeof http, "request" | "Agent">;
  readonly #pool: Agent;
  readonly #unpooled: Agent;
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
    this.#client = isSecure ? process.getBuiltinModule("node:https") : http;
    this.#unpooled = new this.#client.Agent(options);
    this.#pool = new this.#client.Agent({
      ...options,
      keepAlive: true,
      timeout: IDLE_TIME,
      maxFreeSockets: MAX_IDLE_CONNECTIONS,
    });
  }

  get isDown(): boolean {
    return performance.now() < this.#downUntil;
  }

  set isDown(isDown: boolean) {
    this.#downUntil = isDown ? performance.now() + DOWN_TIME : 0;
  }

  /** Nothing is sent until the request is written to or ended. */
  request(method: string, path: string, headers: string[], mayReuse: boolean): ClientRequest {
    const agent = mayReuse ? this.#pool : this.#unpooled;
    const request = this.#client.request({ agent, method, path, headers, maxHeaderSize: MAX_HEAD_BYTES });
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
