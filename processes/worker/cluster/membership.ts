import { Channel } from "../../../ipc/channel.ts";
import type { Dispatcher } from "../../../ipc/messages.ts";
import { rotation } from "../endpoints/minion/rotation.ts";
import type { Parts } from "../server.ts";
import { Links } from "./minion/links.ts";

const FRAME_LIMIT = 1024 * 1024;

/** A worker's place in a cluster. On a single machine it does nothing. */
export class Membership {
  #dispatcher?: Dispatcher;
  /** Set on a minion. */
  #links?: Links;
  /** To the hub or the uplink. */
  #agent?: Channel;
  #isLeaving = false;

  /** Throws if a route names something that the application does not have. */
  prepare(parts: Parts): void {
    const role = parts.settings.cluster?.role;
    if (role === "minion") this.#links = new Links(parts);
    if (role) this.#dispatcher = (this.#links ?? rotation).dispatcher;
  }

  async join(parent: Channel): Promise<void> {
    if (this.#dispatcher) await parent.ask("joinCluster", undefined);
  }

  attach(fd: number): void {
    this.#agent?.close();
    this.#agent = new Channel(fd, { frameLimit: FRAME_LIMIT, dispatcher: this.#dispatcher ?? {}, onEnd: () => {} });
    if (this.#isLeaving) this.#agent.close();
  }

  /** Resolves once a minion's worker has no more requests. A front's needs its links to the last. */
  async drain(timeout: number, isStopping: boolean): Promise<void> {
    if (!this.#links) return;
    this.#isLeaving = true;
    this.#agent?.close();
    await this.#links.drain(timeout, isStopping);
  }
}
