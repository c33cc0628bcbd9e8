import { BODY_IDLE_TIMEOUT, BODY_MIN_RATE } from "../../../settings/defaults.ts";
import type { HttpSettings } from "../../../settings/model.ts";

const NEVER = Number.POSITIVE_INFINITY;
/** Keeps a clock that was paused with almost no time in hand from spinning. */
const MIN_DELAY = 100;

/**
 * Times a request's body. The client starts with http_body_idle_timeout in hand, spends it while the server waits, and
 * earns it back at a second for each http_body_min_rate bytes, but never more than it began with.
 */
export class BodyClock {
  readonly #onExpiry: (reason: string) => void;
  /** When http_body_timeout ends. */
  readonly #deadline: number;
  readonly #idleTimeout: number;
  readonly #minRate: number;
  /** When the time in hand runs out. */
  #due: number;
  #heardAt: number;
  #pausedAt?: number;
  #timer?: NodeJS.Timeout;

  constructor({ bodyTimeout, bodyIdleTimeout, bodyMinRate }: HttpSettings, onExpiry: (reason: string) => void) {
    const now = performance.now();
    const isTotalOnly = bodyTimeout !== undefined && bodyIdleTimeout === undefined && bodyMinRate === undefined;
    this.#onExpiry = onExpiry;
    this.#deadline = now + (bodyTimeout ?? NEVER);
    this.#idleTimeout = isTotalOnly ? NEVER : (bodyIdleTimeout ?? BODY_IDLE_TIMEOUT);
    this.#minRate = bodyMinRate ?? BODY_MIN_RATE;
    this.#due = now + this.#idleTimeout;
    this.#heardAt = now;
    this.#check(now);
  }

  received(bytes: number): void {
    if (bytes === 0) return;
    this.#heardAt = this.#pausedAt ?? performance.now();
    this.#due = Math.min(this.#due + (1000 * bytes) / this.#minRate, this.#heardAt + this.#idleTimeout);
  }

  /** For time in which the server is not reading. http_body_timeout runs on. */
  pause(): void {
    this.#pausedAt ??= performance.now();
  }

  resume(): void {
    if (this.#pausedAt === undefined) return;
    const pause = performance.now() - this.#pausedAt;
    this.#pausedAt = undefined;
    this.#due += pause;
    this.#heardAt += pause;
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  /** The timer is never moved. It is set again when it finds that there is time left. */
  #check(now: number): void {
    const spentUntil = this.#pausedAt ?? now;
    if (now >= this.#deadline) {
      this.#onExpiry("the request's body took longer than http_body_timeout");
    } else if (this.#pausedAt === undefined && now >= this.#due) {
      const isSilent = now - this.#heardAt >= this.#idleTimeout;
      this.#onExpiry(
        `the request's body ${isSilent ? "stopped for http_body_idle_timeout" : "came slower than http_body_min_rate"}`,
      );
    } else {
      const left = Math.min(this.#deadline - now, Math.max(this.#due - spentUntil, MIN_DELAY));
      // Whole numbers share Node's timer lists.
      this.#timer = setTimeout(() => this.#check(performance.now()), Math.round(left));
    }
  }
}
