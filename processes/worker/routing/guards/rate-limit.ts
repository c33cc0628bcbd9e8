import type { RateLimit } from "../../../../settings/model.ts";
import type { Exchange } from "../../core/exchange.ts";

/** A limiter remembers at least this many of the latest clients, and at most twice as many. */
export const REMEMBERED_CLIENTS = 32_768;

const limiters = new WeakMap<RateLimit, RateLimiter>();

/** An IPv6 client has a whole /64 to choose addresses from. Those without an address count as one. */
export function clientOf(address: string = ""): string {
  if (!address.includes(":")) return address;
  if (address.startsWith("::ffff:") && address.includes(".")) return address.slice("::ffff:".length);
  const [head = [], tail = []] = address.split("::").map((half) => half.split(":").filter(Boolean));
  const zeros = Array<string>(8 - head.length - tail.length).fill("0");
  return [...head, ...zeros, ...tail].slice(0, 4).join(":");
}

/** A token bucket for each client of this worker, kept as the time at which it will be full again. */
export class RateLimiter {
  readonly #interval: number;
  readonly #tolerance: number;
  #recent = new Map<string, number>();
  #older = new Map<string, number>();

  /** There is one for each `rate_limit` line, however many servers it applies to. */
  static of(limit: RateLimit): RateLimiter {
    return limiters.getOrInsertComputed(limit, () => new RateLimiter(limit));
  }

  private constructor({ requests, period, burst }: RateLimit) {
    this.#interval = period / requests;
    this.#tolerance = this.#interval * (burst - 1);
  }

  /** Answers 429 and returns true if the client is over its limit. */
  refuses(exchange: Exchange): boolean {
    const wait = this.take(clientOf(exchange.address), performance.now());
    if (wait > 0) exchange.reject(429, ["retry-after", String(Math.ceil(wait / 1000))]);
    return wait > 0;
  }

  /** Counts a request and returns 0, or returns the milliseconds until one would be allowed. */
  take(client: string, now: number): number {
    const fullAt = Math.max(this.#recent.get(client) ?? this.#older.get(client) ?? now, now);
    // To the microsecond, or an error of rounding could cost a burst its last request.
    const wait = Math.max(Math.round((fullAt - now - this.#tolerance) * 1000) / 1000, 0);
    this.#recent.set(client, wait > 0 ? fullAt : fullAt + this.#interval);
    if (this.#recent.size >= REMEMBERED_CLIENTS) [this.#older, this.#recent] = [this.#recent, new Map()];
    return wait;
  }
}
