import type { X509Certificate } from "node:crypto";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { Authority } from "./authority.ts";
import { retryAfterIn } from "./failures.ts";
import type { RenewalWindow } from "./resources.ts";
import { certificateId, DAY, HOUR } from "./schedule.ts";

const USUAL_INTERVAL = 6 * HOUR;

/** When the CA would like one name's certificate renewed (ARI). It is asked no more often than it allows. */
export class RenewalInfo {
  readonly #name: string;
  readonly #authority: Authority;
  #last?: { fingerprint: string; window?: RenewalWindow; validUntil: number };

  constructor(name: string, authority: Authority) {
    this.#name = name;
    this.#authority = authority;
  }

  /** Without a good answer, the window is the last one that the CA gave, if any. */
  async windowFor(leaf: X509Certificate): Promise<{ window?: RenewalWindow; validUntil: number }> {
    const fingerprint = leaf.fingerprint256;
    const known = this.#last?.fingerprint === fingerprint ? this.#last : undefined;
    if (known && Date.now() < known.validUntil) return known;

    let window = known?.window;
    let interval = USUAL_INTERVAL;
    try {
      const id = certificateId(leaf);
      const suggestion = id === undefined ? undefined : await this.#authority.suggestRenewal(id);
      window = suggestion?.window;
      interval = suggestion?.retryAfter ?? interval;
    } catch (error) {
      log.warn(`the CA did not say when to renew ${this.#name}: ${messageOf(error)}`, { domain: this.#name });
      interval = retryAfterIn(error) ?? HOUR;
    }
    this.#last = { fingerprint, window, validUntil: Date.now() + Math.min(interval, DAY) };
    return this.#last;
  }
}
