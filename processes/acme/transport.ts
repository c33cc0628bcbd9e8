import { Agent } from "node:https";
import axios from "acme-client/src/axios.js";
import HttpClient, { type Response } from "acme-client/src/http.js";
import util from "acme-client/src/util.js";
import * as v from "valibot";
import { codeOf, messageOf } from "../../base/errors.ts";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import type { Channel } from "../../ipc/channel.ts";
import type { Body } from "../../ipc/messages.ts";
import { isTransient, Problem, Unreachable } from "./failures.ts";
import * as resources from "./resources.ts";

const REQUEST_TIMEOUT = 30_000;
const MAX_RESPONSE = 100 * 1024;
const MAX_CONNECTIONS = 16;

// acme-client's interceptors retry requests, which would send a used nonce again.
axios.interceptors.request.clear();
axios.interceptors.response.clear();

/** In milliseconds. */
export function retryAfterOf({ headers }: Response): number | undefined {
  return 1000 * util.parseRetryAfterHeader(headers["retry-after"]) || undefined;
}

/** acme-client's HTTP layer without a key, and with limits. Every error that the CA sends becomes a Problem. */
export class Transport extends HttpClient {
  readonly #keymgr: Channel;
  readonly #agent: Agent;
  readonly #nonces: string[] = [];
  #pendingDirectory?: Promise<resources.Directory>;

  constructor({ settings, trusted }: AcmeConfig, keymgr: Channel) {
    super(settings.provider);
    this.#keymgr = keymgr;
    // The time-out closes idle connections.
    this.#agent = new Agent({ ca: trusted, keepAlive: true, timeout: REQUEST_TIMEOUT, maxSockets: MAX_CONNECTIONS });
  }

  /** The base class keeps the answer, but would send a request for each caller until that comes. */
  override getDirectory(): Promise<resources.Directory> {
    this.#pendingDirectory ??= this.#readDirectory().finally(() => {
      this.#pendingDirectory = undefined;
    });
    return this.#pendingDirectory;
  }

  async #readDirectory(): Promise<resources.Directory> {
    try {
      return resources.parse(resources.directory, await super.getDirectory(), "directory");
    } catch (error) {
      this.directoryCache = undefined;
      if (isTransient(error)) throw error;
      throw new Error(`${messageOf(error)}; check that acme_provider is the URL of an ACME directory`);
    }
  }

  override async getNonce(): Promise<string> {
    return this.#nonces.pop() ?? super.getNonce();
  }

  /** This cannot wait for keymgr, so the signing is left to `request`. */
  override createSignedBody(
    url: string,
    payload: unknown,
    header: { nonce: string; kid: string | null },
  ): Body<"signRequest"> {
    return { url, nonce: header.nonce, account: header.kid ?? undefined, payload: payload ?? undefined };
  }

  override async request(url: string, method: string, options: { data?: unknown } = {}): Promise<Response> {
    const data = options.data && (await this.#keymgr.ask("signRequest", options.data as Body<"signRequest">));
    const response = await this.#send(url, method, data);
    // The base class uses the nonce of a HEAD request at once, so that one is not kept.
    const nonce = method === "head" ? undefined : response.headers["replay-nonce"];
    if (nonce && this.#nonces.push(nonce) > MAX_CONNECTIONS) this.#nonces.shift();
    if (response.status < 300) return response;
    const document = v.is(resources.problem, response.data) ? response.data : {};
    throw new Problem(document, response.status, retryAfterOf(response));
  }

  async #send(url: string, method: string, data: unknown): Promise<Response> {
    const signal = AbortSignal.timeout(REQUEST_TIMEOUT);
    try {
      return await super.request(url, method, {
        data,
        signal,
        headers: { "User-Agent": `redoubt ${axios.defaults.headers.common["User-Agent"]}` },
        httpsAgent: this.#agent,
        maxContentLength: MAX_RESPONSE,
        maxRedirects: 0,
      });
    } catch (cause) {
      const reason = signal.aborted ? `no answer in ${REQUEST_TIMEOUT / 1000} s` : messageOf(cause) || codeOf(cause);
      throw new Unreachable(`cannot reach ${url}: ${reason}`, { cause });
    }
  }
}
