import type { Agent } from "node:http";
import type { Duplex } from "node:stream";
import { ConnectionQueue } from "../../../../ipc/connection-queue.ts";
import type { Body } from "../../../../ipc/messages.ts";
import type { ProxySettings } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";
import { connectingSocket } from "./connecting-socket.compat.ts";
import { Upstream } from "./upstream.ts";

/** Connections that may wait for an app that is too busy to accept. */
const BACKLOG = 4096;

/** The port of one instance of an app, and this worker's connections to it. */
export class AppPort {
  readonly description: Body<"appPort">;
  readonly #queue: ConnectionQueue;
  /** By the path that replaces a route's prefix. */
  readonly #upstreams = new Map<string | undefined, AppUpstream>();
  readonly #sockets = new Set<Duplex>();
  readonly #drained = Promise.withResolvers<void>();
  #requests = 0;
  #isRetired = false;
  #awaitsStreams = false;

  constructor(description: Body<"appPort">, fd: number) {
    this.description = description;
    this.#queue = new ConnectionQueue(fd, BACKLOG);
  }

  /** Resolves once it is retired and nothing that counts is under way. */
  get drained(): Promise<void> {
    return this.#drained.promise;
  }

  upstreamFor(path: string | undefined, settings: ProxySettings): Upstream {
    return this.#upstreams.getOrInsertComputed(path, () => new AppUpstream(this, path, settings));
  }

  /** Keeps the instance from being stopped until the exchange is over. */
  hold(exchange: Exchange): void {
    this.#requests++;
    // Later, so that its connection has been given back.
    exchange.onFinish(() => (this.#isRetired ? setImmediate(() => this.#release()) : void this.#requests--));
  }

  /** No more requests come here. Unless it `awaitsStreams`, WebSockets and event streams do not count as under way. */
  retire(awaitsStreams: boolean): void {
    if (this.#isRetired) return;
    this.#isRetired = true;
    this.#awaitsStreams = awaitsStreams;
    this.#settle();
  }

  connect(): Duplex {
    const plain = connectingSocket(this.#queue.connect() ?? new Error("it does not accept connections"));
    // Only the app can hold the other end, so its certificate has nothing to prove.
    const socket = this.description.isSecure
      ? process.getBuiltinModule("node:tls").connect({ socket: plain, rejectUnauthorized: false })
      : plain;
    this.#sockets.add(socket);
    socket.once("close", () => {
      this.#sockets.delete(socket);
      this.#settle();
    });
    return socket;
  }

  #release(): void {
    this.#requests--;
    this.#settle();
  }

  #settle(): void {
    if (!this.#isRetired || this.#requests > 0) return;
    this.#queue.close();
    for (const upstream of this.#upstreams.values()) upstream.closeIdleConnections();
    if (!this.#awaitsStreams || this.#sockets.size === 0) this.#drained.resolve();
  }
}

class AppUpstream extends Upstream {
  override readonly url: string;
  readonly #port: AppPort;

  /** The URL only says which redirects are to the app itself. */
  constructor(port: AppPort, path: string | undefined, settings: ProxySettings) {
    super(`http://localhost:${port.description.number}${path ?? ""}`, settings);
    this.url = `app:${port.description.app}`;
    this.#port = port;
    for (const agent of [this.pool, this.unpooled]) this.#redirect(agent);
  }

  override createPrivatePool(): Agent {
    return this.#redirect(super.createPrivatePool());
  }

  closeIdleConnections(): void {
    for (const socket of Object.values(this.pool.freeSockets).flat()) socket?.destroy();
  }

  #redirect(agent: Agent): Agent {
    agent.createConnection = () => this.#port.connect();
    return agent;
  }
}
