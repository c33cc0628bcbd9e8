import { Socket } from "node:net";
import { codeOf } from "../../../../base/errors.ts";
import { ThrottledLog } from "../../../../base/log.ts";
import { reasonOf, secureAsClient } from "../../../../ipc/cluster/handshake.ts";
import { HEARTBEAT_INTERVAL } from "../../../../ipc/cluster/heartbeat.ts";
import type { Ticket } from "../../../../ipc/cluster/messages.ts";
import { routeKeysOf } from "../../../../ipc/cluster/routes.ts";
import type { Dispatcher } from "../../../../ipc/messages.ts";
import type { Settings } from "../../../../settings/model.ts";
import type { Service } from "../../core/exchange.ts";
import { findHeader, StandardHeaders } from "../../core/headers.ts";
import { evictAfter } from "../connection/eviction.ts";
import type { Session } from "../http2/session.ts";
import { ErrorCode, type Stream } from "../http2/stream.ts";
import { ForwardedConnection } from "./forwarded-connection.ts";
import { ForwardedExchange } from "./forwarded-exchange.ts";
import { linkSession } from "./link-session.ts";
import { CLIENT_FIELD, HEAD_FIELD, MAX_SILENCE, type PackedHead, RETIRING } from "./wire.ts";

const CLOSED_BY_PEER = ["ECONNRESET", "EPIPE"];

const failures = new ThrottledLog("links");

/** A minion sends no standard headers, because the front adds its own. */
class NoStandardHeaders extends StandardHeaders {
  override pairsFor(): [string, string][] {
    return [];
  }

  override textFor(): string {
    return "";
  }
}

/** A minion worker's links to the front's workers, on which its requests arrive. */
export class FrontLinks {
  readonly dispatcher: Dispatcher = { serveLink: (ticket, fd) => this.#open(ticket, fd) };
  /** By the name of their server. */
  readonly #services = new Map<string, Service>();
  readonly #routeKeys: Set<string>;
  readonly #sessions = new Set<Session>();
  readonly #connections = new Set<ForwardedConnection>();
  #handshakes = 0;
  #drain?: PromiseWithResolvers<void> & { isStopping: boolean };

  /** `serviceFor` gives what serves the domains of a server, by its name. */
  constructor(settings: Settings, serviceFor: (server: string) => Service) {
    const { domains, http } = settings;
    const standardHeaders = new NoStandardHeaders(http, false);
    for (const name of new Set(domains.map(({ server }) => server))) {
      const service = serviceFor(name);
      this.#services.set(name, {
        settings,
        http,
        standardHeaders,
        serve: service.serve.bind(service),
        written: service.written.bind(service),
        finished: service.finished.bind(service),
      });
    }
    this.#routeKeys = routeKeysOf(settings);
    setInterval(() => {
      const now = performance.now();
      for (const connection of this.#connections) connection.checkTime(now, HEARTBEAT_INTERVAL, http.sendTimeout);
    }, HEARTBEAT_INTERVAL);
  }

  /** Resolves once the front has closed every link. What outlasts `timeout` is cut off. */
  drain(timeout: number, isStopping: boolean): Promise<void> {
    this.#drain ??= { ...Promise.withResolvers(), isStopping };
    this.#drain.isStopping = isStopping;
    for (const session of this.#sessions) session.ping(RETIRING);
    for (const connection of this.#connections) this.#retire(connection);
    evictAfter(timeout, this.#connections, this.#sessions);
    this.#settleDrain();
    return this.#drain.promise;
  }

  async #open(ticket: Ticket, fd: number): Promise<void> {
    this.#handshakes++;
    try {
      const socket = await secureAsClient(new Socket({ fd }), ticket);
      const session = linkSession(socket, "minion", {
        opened: (stream, fields) => this.#serve(stream, fields),
        heartbeat: (silence) => silence >= MAX_SILENCE && socket.destroy(),
      });
      this.#sessions.add(session);
      socket.on("close", () => {
        this.#sessions.delete(session);
        this.#settleDrain();
      });
      if (this.#drain) session.ping(RETIRING);
    } catch (error) {
      // The front's worker may just have drained. Only the hub can tell, and it logs the failure if not.
      if (!CLOSED_BY_PEER.includes(codeOf(error) ?? ""))
        failures.write(`a link to the front failed: ${reasonOf(error)}`);
    } finally {
      this.#handshakes--;
      this.#settleDrain();
    }
  }

  #serve(stream: Stream, fields: string[]): void {
    const field = (name: string): string => findHeader(fields, name) ?? "";
    const [method, routeKey] = [field(":method"), field(":path")];
    const head: PackedHead = JSON.parse(field(HEAD_FIELD));
    const service = this.#services.get(head[1]);
    if (!service || !this.#routeKeys.has(routeKey)) return stream.reset(ErrorCode.refusedStream);

    const connection = new ForwardedConnection(stream, JSON.parse(field(CLIENT_FIELD)));
    this.#connections.add(connection);
    connection.onClose = () => this.#connections.delete(connection);
    if (this.#drain) this.#retire(connection);
    new ForwardedExchange(connection, service, { method, routeKey }, head).start();
  }

  #retire(connection: ForwardedConnection): void {
    if (!connection.isRetiring) connection.retire();
    if (this.#drain?.isStopping) connection.stop();
  }

  #settleDrain(): void {
    if (this.#sessions.size === 0 && this.#handshakes === 0) this.#drain?.resolve();
  }
}
