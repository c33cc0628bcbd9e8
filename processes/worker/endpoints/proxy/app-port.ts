import { ConnectionQueue } from "../../../../ipc/connection-queue.ts";
import type { Body } from "../../../../ipc/messages.ts";
import type { ProxySettings } from "../../../../settings/model.ts";
import { parseUpstreamUrl } from "../../../../settings/upstream-url.ts";
import type { Exchange } from "../../core/exchange.ts";
import { clientContext, type LocalPeer } from "../../transport/connection/dial.ts";
import { OutgoingConnection, type OutgoingProtocol } from "../../transport/connection/outgoing.ts";
import { Upstream } from "./upstream.ts";

/** Connections that may wait for an app that is too busy to accept. */
const BACKLOG = 4096;

/** The port of one instance of an app, and this worker's connections to it. */
export class AppPort implements LocalPeer {
  readonly description: Body<"appPort">;
  readonly #queue: ConnectionQueue;
  /** One for each route to the app. */
  readonly #upstreams: Upstream[] = [];
  readonly #drained = Promise.withResolvers<void>();
  #requests = 0;
  #connections = 0;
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

  /** `path` replaces a route's prefix. */
  createUpstream(path: string | undefined, settings: ProxySettings): AppUpstream {
    const upstream = new AppUpstream(this, path, settings);
    this.#upstreams.push(upstream);
    return upstream;
  }

  /** Keeps the instance from being stopped until the exchange is over. */
  hold(exchange: Exchange): void {
    this.#requests++;
    exchange.onFinish(this.#release);
  }

  /** No more requests come here. Unless it `awaitsStreams`, WebSockets and event streams do not count as under way. */
  retire(awaitsStreams: boolean): void {
    if (this.#isRetired) return;
    this.#isRetired = true;
    this.#awaitsStreams = awaitsStreams;
    this.#settle();
  }

  open(protocol: OutgoingProtocol): OutgoingConnection {
    const fd = this.#queue.connect();
    if (fd === undefined) throw new Error("it does not accept connections");
    const connection = new OutgoingConnection(fd, protocol);
    this.#connections++;
    connection.onClose = (): void => {
      this.#connections--;
      this.#settle();
    };
    return connection;
  }

  readonly #release = (): void => {
    this.#requests--;
    this.#settle();
  };

  #settle(): void {
    if (!this.#isRetired || this.#requests > 0) return;
    this.#queue.close();
    for (const upstream of this.#upstreams) upstream.close();
    if (!this.#awaitsStreams || this.#connections === 0) this.#drained.resolve();
  }
}

export class AppUpstream extends Upstream {
  readonly port: AppPort;

  constructor(port: AppPort, path: string | undefined, settings: ProxySettings) {
    const { app, number, isSecure } = port.description;
    // The URL only says which redirects are to the app itself.
    const address = parseUpstreamUrl(`http://localhost:${number}${path ?? ""}`);
    // Only the app can hold the other end, so its certificate has nothing to prove.
    const tls = isSecure ? { context: clientContext(false), host: undefined } : undefined;
    super(`app:${app}`, address, { peer: port, tls }, settings);
    this.port = port;
  }
}
