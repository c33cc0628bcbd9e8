import { Channel } from "../../ipc/channel.ts";
import type { Dispatcher } from "../../ipc/messages.ts";
import { balancer } from "./endpoints/minion/balancer.ts";
import type { SiteContext } from "./routing/site.ts";
import { Site } from "./routing/site.ts";
import { FrontLinks } from "./transport/cluster/front-links.ts";

const FRAME_LIMIT = 1024 * 1024;

/** A worker's channel to the hub or the uplink, and the links that come over it. Outside a cluster it does nothing. */
export class ClusterClient {
  #dispatcher?: Dispatcher;
  /** Set on a minion. */
  #links?: FrontLinks;
  /** To the hub or the uplink. */
  #agent?: Channel;
  #isLeaving = false;

  /** Throws if a route names something that the application does not have. */
  prepare(context: SiteContext): void {
    const { settings } = context;
    const role = settings.cluster?.role;
    const siteFor = (name: string): Site => new Site({ name, at: "", tls: false, bindings: [] }, context);
    if (role === "minion") this.#links = new FrontLinks(settings, siteFor);
    if (role) this.#dispatcher = (this.#links ?? balancer).dispatcher;
  }

  async join(parent: Channel): Promise<void> {
    if (this.#dispatcher) await parent.ask("joinCluster", undefined);
  }

  attach(fd: number): void {
    this.#agent?.close();
    this.#agent = new Channel(fd, { frameLimit: FRAME_LIMIT, dispatcher: this.#dispatcher ?? {}, onEnd: () => {} });
    if (this.#isLeaving) this.#agent.close();
  }

  /** On a minion, resolves once the worker has no more requests. A front's worker keeps its links until it exits. */
  async drain(timeout: number, isStopping: boolean): Promise<void> {
    if (!this.#links) return;
    this.#isLeaving = true;
    this.#agent?.close();
    await this.#links.drain(timeout, isStopping);
  }
}
