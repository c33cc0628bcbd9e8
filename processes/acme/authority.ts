import { setTimeout as sleep } from "node:timers/promises";
import AcmeApi from "acme-client/src/api.js";
import type { Response } from "acme-client/src/http.js";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import type { Channel } from "../../ipc/channel.ts";
import type { AcmeSettings } from "../../settings/model.ts";
import { isProblem, isRefusal, isTransient, Problem, retryAfterIn } from "./failures.ts";
import * as resources from "./resources.ts";
import { retryAfterOf, Transport } from "./transport.ts";

const RETRY_DELAYS = [1000, 2000];
/** A longer Retry-After fails the attempt, so that the wait is stored and outlasts a restart. */
const LONGEST_RETRY_AFTER = 30_000;
const BAD_NONCE_RETRIES = 30;

/** The conversation with the CA, as one account. */
export class Authority {
  readonly #settings: AcmeSettings;
  readonly #transport: Transport;
  #account?: Promise<AcmeApi>;

  constructor(acmeConfig: AcmeConfig, keymgr: Channel) {
    this.#settings = acmeConfig.settings;
    this.#transport = new Transport(acmeConfig, keymgr);
  }

  /** `replaces` identifies the certificate that is being renewed. */
  async createOrder(name: string, replaces: string | undefined): Promise<{ url: string; order: resources.Order }> {
    const { profile } = this.#settings;
    const { meta, renewalInfo } = await withRetries(() => this.#transport.getDirectory());
    const profiles = Object.keys(meta?.profiles ?? {});
    if (profile && !profiles.includes(profile)) {
      throw new Error(
        `the CA has no profile ${profile}; remove acme_profile, or choose from: ${profiles.join(", ") || "none"}`,
      );
    }
    const create = (more: object): Promise<Response> =>
      this.#asAccount((api) => api.createOrder({ identifiers: [{ type: "dns", value: name }], profile, ...more }));
    // The CA may not know the certificate, or hold it to be replaced already. It is only a hint.
    const { headers, data } = await (replaces && renewalInfo
      ? create({ replaces }).catch((error) => (isRefusal(error) ? create({}) : Promise.reject(error)))
      : create({}));
    if (!headers.location) throw new Error("the CA made an order but did not say where");
    return { url: headers.location, order: resources.parse(resources.order, data, "order") };
  }

  /** Without a payload, this is a POST-as-GET. */
  post(url: string, payload?: object): Promise<Response> {
    return this.#asAccount((api) => api.apiRequest(url, payload));
  }

  /** RFC 9773. Undefined if the CA makes no suggestions. */
  async suggestRenewal(id: string): Promise<{ window: resources.RenewalWindow; retryAfter?: number } | undefined> {
    const { renewalInfo } = await this.#transport.getDirectory();
    if (!renewalInfo) return undefined;
    const response = await this.#transport.request(`${renewalInfo.replace(/\/$/, "")}/${id}`, "get");
    const { suggestedWindow } = resources.parse(resources.renewalInfo, response.data, "suggestion");
    return { window: suggestedWindow, retryAfter: retryAfterOf(response) };
  }

  /** Registers again only if the CA answers accountDoesNotExist, and only once for a request. */
  async #asAccount(request: (api: AcmeApi) => Promise<Response>, mayRegister: boolean = true): Promise<Response> {
    this.#account ??= this.#openAccount().catch((error) => {
      this.#account = undefined;
      throw error;
    });
    const account = this.#account;
    const api = await account;
    try {
      return await withRetries(() => request(api));
    } catch (error) {
      if (!mayRegister || !isProblem(error, "accountDoesNotExist")) throw error;
      if (this.#account === account) this.#account = undefined;
      return this.#asAccount(request, false);
    }
  }

  /** Looks the account up before registering, because an external account's secret may be valid only once. */
  async #openAccount(): Promise<AcmeApi> {
    const api = new AcmeApi(this.#transport);
    const contact = this.#settings.email ? [`mailto:${this.#settings.email}`] : undefined;
    const found =
      (await this.#lookUpAccount(api)) ??
      (await withRetries(() => api.createAccount({ termsOfServiceAgreed: true, contact })));
    if (found.status === 201) {
      log.info(`registered the account ${found.headers.location}`);
      return api;
    }
    log.info(`using the account ${found.headers.location}`);
    if (contact && String(resources.parse(resources.account, found.data, "account").contact) !== String(contact)) {
      await withRetries(() => api.updateAccount({ contact })).catch((error) =>
        log.warn(`the account keeps its old contact address: ${messageOf(error)}`),
      );
    }
    return api;
  }

  /** Undefined if registering is the next thing to try, which also finds an account that exists. */
  async #lookUpAccount(api: AcmeApi): Promise<Response | undefined> {
    const lookUp = (more: object): Promise<Response> =>
      withRetries(() => api.createAccount({ onlyReturnExisting: true, ...more }));
    try {
      return await lookUp({});
    } catch (error) {
      if (isProblem(error, "accountDoesNotExist") || (error instanceof Problem && error.status === 404))
        return undefined;
      if (!isProblem(error, "externalAccountRequired") || !this.#settings.externalAccount) throw error;
    }
    // Keymgr puts the binding in place of `true`.
    return lookUp({ externalAccountBinding: true }).catch((error) =>
      isRefusal(error) ? undefined : Promise.reject(error),
    );
  }
}

/** Retries after a transient error. Each try is signed anew, with a fresh nonce. */
async function withRetries<T>(request: () => Promise<T>): Promise<T> {
  const delays = RETRY_DELAYS.values();
  for (let badNonces = 0; ; ) {
    try {
      return await request();
    } catch (error) {
      if (isProblem(error, "badNonce") && badNonces++ < BAD_NONCE_RETRIES) continue;
      const delay = Math.max(delays.next().value ?? Infinity, retryAfterIn(error) ?? 0);
      if (!isTransient(error) || delay > LONGEST_RETRY_AFTER) throw error;
      await sleep(delay);
    }
  }
}
