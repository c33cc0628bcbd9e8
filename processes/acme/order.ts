import type * as v from "valibot";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import type { Channel } from "../../ipc/channel.ts";
import { challengeOf } from "../../settings/acme-names.ts";
import type { ChallengeType } from "../../settings/model.ts";
import type { Authority } from "./authority.ts";
import { DnsChallenge } from "./dns-challenge.ts";
import { endsOrder, isProblem, isRefusal, OrderFailed, OrderTimeout, Problem } from "./failures.ts";
import { Polling } from "./polling.ts";
import * as resources from "./resources.ts";
import { retryAfterOf } from "./transport.ts";

const MAX_REPOSTS = 2;
/** The least that RFC 8555 §8.2 advises between two tries. */
const REPOST_DELAY = 5000;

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
  /** Called when a validation has failed, but may yet succeed. */
  onValidationError(problem: Problem): void;
  signal: AbortSignal;
}

/** One attempt to get a certificate into keymgr's store. It can resume an order at any stage. */
export class OrderAttempt {
  readonly #setup: OrderSetup;
  readonly #options: OrderOptions;
  readonly #polling: Polling;
  readonly #type: ChallengeType;
  readonly #dns?: DnsChallenge;

  constructor(setup: OrderSetup, options: OrderOptions) {
    this.#setup = setup;
    this.#options = options;
    this.#polling = new Polling(options.signal);
    this.#type = challengeOf(setup.name, setup.acmeConfig.settings);
    if (this.#type === "dns-01") this.#dns = new DnsChallenge(setup.name, setup.acmeConfig, setup.keymgr);
  }

  async run(): Promise<void> {
    try {
      await this.#obtain();
    } catch (error) {
      // The CA may still validate an order that the next attempt resumes, so that one's proof stays.
      // So does that of a name that has been removed: keymgr no longer acts for it, and another server may go on.
      if (endsOrder(error)) await this.#setProof(undefined);
      throw error;
    }
  }

  /** Replaces the name's last proof, which may be that of an attempt that died. Without a token, it withdraws it. */
  async #setProof(token: string | undefined): Promise<void> {
    const { staleDnsToken } = await this.#setup.keymgr.ask("proveControl", { name: this.#setup.name, token });
    if (staleDnsToken !== undefined) await this.#dns?.withdraw(staleDnsToken);
    if (token !== undefined && this.#dns) await this.#polling.exempt(this.#dns.publish(token, this.#options.signal));
  }

  async #obtain(): Promise<void> {
    const { name, keymgr, authority } = this.#setup;
    let { url, order } = (await this.#resume()) ?? (await this.#create());

    if (order.status === "pending" || order.status === "invalid") {
      // An invalid order's reason is in its authorization.
      for (const authorization of order.authorizations) await this.#authorize(authorization);
      order = await this.#poll(url, resources.order, "order", ["pending"]);
    }
    await this.#setProof(undefined);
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
    const { authority } = this.#setup;
    const type = this.#type;
    let { status, challenges } = await this.#poll(url, resources.authorization, "authorization", []);
    if (status === "pending") {
      const challenge = challenges.find((offered) => offered.type === type);
      if (!challenge?.token) {
        const offered = challenges.map((each) => each.type).join(", ");
        throw new OrderFailed(`the CA offers no ${type} challenge, only ${offered}; change acme_challenge`);
      }
      await this.#setProof(challenge.token);
      if (challenge.status !== "processing") await authority.post(challenge.url, {});
      ({ status, challenges } = await this.#awaitValidation(url));
    }
    if (status === "valid") return;
    const error = challenges.find((challenge) => challenge.error)?.error;
    throw error ? new Problem(error) : new OrderFailed(`the authorization is ${status}`);
  }

  /** RFC 8555 §8.2: a challenge has an error after each failed try, while its authorization is still pending. */
  async #awaitValidation(url: string): Promise<resources.Authorization> {
    const { authority } = this.#setup;
    let reported: string | undefined;
    for (let count = 0, reposts = 0; ; count++) {
      const response = await authority.post(url);
      const authorization = resources.parse(resources.authorization, response.data, "authorization");
      if (authorization.status !== "pending") return authorization;
      const challenge = authorization.challenges.find(({ type }) => type === this.#type);
      const problem = challenge?.error ? new Problem(challenge.error) : undefined;
      if (problem && problem.message !== reported) this.#options.onValidationError(problem);
      reported = problem?.message;
      // A CA that tries again by itself says "processing". step-ca says "pending", and waits to be asked.
      const repostTo = problem && challenge?.status !== "processing" ? challenge?.url : undefined;
      if (repostTo && reposts++ === MAX_REPOSTS) throw problem;
      if (!(await this.#polling.pause(count, repostTo ? REPOST_DELAY : retryAfterOf(response)))) {
        // Without its Retry-After, because the proof would lapse before the next attempt renewed it.
        const reason = problem ? `, and ${problem.message}` : "";
        throw new OrderTimeout(`the CA's authorization is still pending${reason}; it will be taken up again`);
      }
      if (repostTo) await authority.post(repostTo, {});
    }
  }

  /** Fetches a resource until its status is none of `waiting`. */
  async #poll<T extends { status: string }>(
    url: string,
    schema: v.GenericSchema<unknown, T>,
    what: string,
    waiting: string[],
  ): Promise<T> {
    for (let count = 0; ; count++) {
      const response = await this.#setup.authority.post(url);
      const resource = resources.parse(schema, response.data, what);
      if (!waiting.includes(resource.status)) return resource;
      const retryAfter = retryAfterOf(response);
      if (!(await this.#polling.pause(count, retryAfter))) {
        throw new OrderTimeout(`the CA's ${what} is still ${resource.status}; it will be taken up again`, retryAfter);
      }
    }
  }
}
