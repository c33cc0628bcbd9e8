import type { IncomingHttpHeaders, ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import { Socket } from "node:net";
import { greet, reasonOf } from "../../../../cluster/handshake.ts";
import { BEAT, watchPulse } from "../../../../cluster/pulse.ts";
import { routeKey } from "../../../../cluster/routes.ts";
import type { Ticket } from "../../../../ipc/cluster-messages.ts";
import { ThrottledLog } from "../../../../ipc/log.ts";
import type { Dispatcher } from "../../../../ipc/messages.ts";
import type { Service } from "../../http/exchange.ts";
import { StandardHeaders } from "../../http/headers.ts";
import { Site } from "../../routing/site.ts";
import type { Parts } from "../../server.ts";
import {
  CLIENT_FIELD,
  HEAD_FIELD,
  LINK_OPTIONS,
  MAX_SILENCE,
  type PackedHead,
  REFUSED_STREAM,
  RETIRING,
} from "../wire.ts";
import { ForwardedConnection } from "./connection.ts";
import { ForwardedExchange } from "./exchange.ts";

/**
 * Node's sessions do not read while a write is pending, so two that both fill the kernel's buffers would wait for each
 * other. This keeps one direction below that.
 */
const UPLOAD_WINDOW = 128 * 1024;
/** What is left of a drain for last words to be sent. */
const EVICTION_TIME = 200;

const failures = new ThrottledLog("links");

/** The front adds them. */
class NoStandardHeaders extends StandardHeaders {
  override pairsFor(): [string, string][] {
    return [];
  }

  override textFor(): string {
    return "";
  }
}

/** A minion worker's links to the front's workers, on which its requests arrive. */
export class Links {
  readonly dispatcher: Dispatcher = { serveLink: (ticket, fd) => this.#open(ticket, fd) };
  /** By the name of their server. */
  readonly #services = new Map<string, Service>();
  readonly #routeKeys: Set<string>;
  readonly #sessions = new Set<ServerHttp2Session>();
  readonly #connections = new Set<ForwardedConnection>();
  #handshakes = 0;
  #drain?: PromiseWithResolvers<void> & { isStopping: boolean };

  constructor({ settings, application, accessLogger }: Parts) {
    const { domains, http } = settings;
    const standardHeaders = new NoStandardHeaders(http, false);
    for (const name of new Set(domains.map(({ server }) => server))) {
      const site = new Site({ name, at: "", tls: false, bindings: [] }, settings, application, accessLogger);
      this.#services.set(name, {
        http,
        standardHeaders,
        serve: site.serve.bind(site),
        finished: site.finished.bind(site),
      });
    }
    this.#routeKeys = new Set(domains.flatMap(({ routes }) => routes.map((route) => routeKey(route, settings))));
    setInterval(() => {
      const now = performance.now();
      for (const connection of this.#connections) connection.checkTime(now, BEAT, http.sendTimeout);
    }, BEAT);
  }

  /** Resolves once the front has closed every link. What outlasts `timeout` is cut off. */
  drain(timeout: number, isStopping: boolean): Promise<void> {
    this.#drain ??= { ...Promise.withResolvers(), isStopping };
    this.#drain.isStopping = isStopping;
    for (const session of this.#sessions) giveNotice(session);
    for (const connection of this.#connections) this.#retire(connection);
    setTimeout(() => {
      for (const connection of this.#connections) connection.protocol.evict?.();
      setTimeout(() => {
        for (const session of this.#sessions) session.destroy(new Error("the worker's time is up"));
      }, EVICTION_TIME);
    }, timeout);
    this.#settleDrain();
    return this.#drain.promise;
  }

  async #open(ticket: Ticket, fd: number): Promise<void> {
    this.#handshakes++;
    try {
      const socket = await greet(new Socket({ fd }), ticket);
      const session = process.getBuiltinModule("node:http2").performServerHandshake(socket, LINK_OPTIONS);
      this.#sessions.add(session);
      session.setLocalWindowSize(UPLOAD_WINDOW);
      session.on("stream", (stream, fields) => this.#serve(stream, fields));
      // The front reports what matters of it.
      session.on("error", () => {});
      session.on("close", () => {
        this.#sessions.delete(session);
        this.#settleDrain();
      });
      watchPulse(session, socket, (silence) => silence >= MAX_SILENCE && socket.destroy());
      if (this.#drain) giveNotice(session);
    } catch (error) {
      failures.write(`a link to the front failed: ${reasonOf(error)}`);
    } finally {
      this.#handshakes--;
      this.#settleDrain();
    }
  }

  #serve(stream: ServerHttp2Stream, fields: IncomingHttpHeaders): void {
    // A reset is an error to Node. The exchange learns of it when the stream closes.
    stream.on("error", () => {});
    if (stream.closed) return;
    const { ":method": method = "", ":path": routeKey = "" } = fields;
    const head: PackedHead = JSON.parse(fields[HEAD_FIELD] as string);
    const service = this.#services.get(head[1]);
    if (!service || !this.#routeKeys.has(routeKey)) return stream.close(REFUSED_STREAM);

    const connection = new ForwardedConnection(stream, JSON.parse(fields[CLIENT_FIELD] as string));
    this.#connections.add(connection);
    stream.on("close", () => {
      this.#connections.delete(connection);
      connection.onClosed();
    });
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

function giveNotice(session: ServerHttp2Session): void {
  if (!session.destroyed) session.ping(RETIRING, () => {});
}
