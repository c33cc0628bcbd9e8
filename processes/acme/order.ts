import { setTimeout as sleep } from "node:timers/promises";
import type * as v from "valibot";
import type { Channel } from "../../ipc/channel.ts";
import type { AcmeConfig } from "../../ipc/messages.ts";
import type { Authority } from "./authority.ts";
import { isProblem, isRefusal, OrderFailed, OrderTimeout, Problem } from "./failures.ts";
import * as resources from "./resources.ts";
import { retryAfterOf } from "./transport.ts";

const ORDER_TIMEOUT = 5 * 60_000;
const FIRST_POLL = 250;
const LONGEST_POLL = 5000;

export interface OrderSetup {
  name: string;
  acmeConfig: AcmeConfig;
  authority: Authority;
  keymgr: Channel;
}

export interface OrderOptions {
  /** Keymgr's certificate request. */
  csr: string;
  /** The URL of an order that an earlier attempt left unfinished. */
  unfinished?: string;
  replaces?: string;
  /** Called with a new order's URL before anything is done with it. */
  onCreated(url: string): Promise<void>;
  signal: AbortSignal;
}

/** One attempt to get a certificate into keymgr's store. It can resume an order at any stage. */
export class OrderAttempt {
  readonly #setup: OrderSetup;
  readonly #options: OrderOptions;
  readonly #deadline = performance.now() + ORDER_TIMEOUT;

  constructor(setup: OrderSetup, options: OrderOptions) {
    this.#setup = setup;
    this.#options = options;
  }

  async run(): Promise<void> {
    const { name, keymgr, authority } = this.#setup;
    let { url, order } = (await this.#resume()) ?? (await this.#create());

    if (order.status === "pending" || order.status === "invalid") {
      // An invalid order's reason is in its authorization.
      for (const authorization of order.authorizations) await this.#authorize(authorization);
      order = await this.#poll(url, resources.order, "order", ["pending"]);
    }
    if (order.status === "ready") {
      // The order is no longer ready if the answer to a first try was lost.
      await authority
        .post(order.finalize, { csr: this.#options.csr })
        .catch((error) => isProblem(error, "orderNotReady") || Promise.reject(error));
    }
    if (order.status !== "valid") order = await this.#poll(url, resources.order, "order", ["ready", "processing"]);
    if (order.status !== "valid" || !order.certificate) {
      throw order.error
        ? new Problem(order.error)
        : new OrderFailed(`the order is ${order.status}, with no certificate`);
    }

    const { data } = await authority.post(order.certificate);
    const { refusal } = await keymgr.ask("storeChain", { name, chain: typeof data === "string" ? data : "" });
    if (refusal) throw new OrderFailed(`keymgr refused what the CA issued: ${refusal}`);
  }

  async #resume(): Promise<{ url: string; order: resources.Order } | undefined> {
    const url = this.#options.unfinished;
    try {
      return url === undefined ? undefined : { url, order: await this.#poll(url, resources.order, "order", []) };
    } catch (error) {
      if (isRefusal(error)) return undefined;
      throw error;
    }
  }

  async #create(): Promise<{ url: string; order: resources.Order }> {
    const created = await this.#setup.authority.createOrder(this.#setup.name, this.#options.replaces);
    await this.#options.onCreated(created.url);
    return created;
  }

  async #authorize(url: string): Promise<void> {
    const { name, keymgr, authority, acmeConfig } = this.#setup;
    const type = acmeConfig.settings.challenge;
    const fetch = (waiting: string[]): Promise<resources.Authorization> =>
      this.#poll(url, resources.authorization, "authorization", waiting);
    let { status, challenges } = await fetch([]);
    try {
      if (status === "pending") {
        const challenge = challenges.find((offered) => offered.type === type);
        if (!challenge?.token) {
          const offered = challenges.map((each) => each.type).join(", ");
          throw new OrderFailed(`the CA offers no ${type} challenge, only ${offered}; change acme_challenge`);
        }
        await keymgr.ask("proveControl", { name, token: challenge.token });
        if (challenge.status !== "processing") await authority.post(challenge.url, {});
        ({ status, challenges } = await fetch(["pending"]));
      }
    } finally {
      await keymgr.ask("proveControl", { name });
    }
    if (status === "valid") return;
    const error = challenges.find((challenge) => challenge.error)?.error;
    throw error ? new Problem(error) : new OrderFailed(`the authorization is ${status}`);
  }

  /** Fetches a resource until its status is none of `waiting`. */
  async #poll<T extends { status: string }>(
    url: string,
    schema: v.GenericSchema<unknown, T>,
    what: string,
    waiting: string[],
  ): Promise<T> {
    for (let interval = FIRST_POLL; ; interval = Math.min(2 * interval, LONGEST_POLL)) {
      const response = await this.#setup.authority.post(url);
      const resource = resources.parse(schema, response.data, what);
      if (!waiting.includes(resource.status)) return resource;
      const delay = retryAfterOf(response) ?? interval;
      if (performance.now() + delay > this.#deadline) {
        throw new OrderTimeout(`the CA's ${what} is still ${resource.status}; it will be taken up again`, delay);
      }
      await sleep(delay, undefined, { signal: this.#options.signal });
    }
  }
}
