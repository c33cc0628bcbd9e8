import { type FetchOptions, OutboundError } from "../../../../api/outbound.ts";
import { MAX_DURATION } from "../../../../settings/arguments.ts";
import type { OutboundSettings } from "../../../../settings/model.ts";
import { currentDisconnectSignal, currentRequest } from "../../core/current-request.ts";
import { asOutboundError } from "./failures.ts";

/** Performs a transfer, and calls its `end` on success. */
export type Work<T> = (transfer: Transfer) => Promise<T>;

/** Enforces the time limit, the size limit and the abort signals of one outbound request. */
export class Transfer {
  /** Names the transfer in errors. It has no path or query, which may hold secrets. */
  readonly step: string;
  readonly maxBytes: number;
  readonly #abort = new AbortController();
  readonly #cleanUp = new DisposableStack();
  #received = 0;

  constructor(step: string, settings: OutboundSettings, options: FetchOptions) {
    const timeout = bound("timeout", options.timeout ?? settings.timeout, MAX_DURATION);
    this.maxBytes = bound("maxBytes", options.maxBytes ?? settings.receiveMax, Number.POSITIVE_INFINITY);
    this.step = step;

    const signals = [options.signal, options.detached ? undefined : currentDisconnectSignal()?.signal].filter(
      (signal) => !!signal,
    );
    for (const signal of signals) signal.throwIfAborted();
    // Through a signal of its own, so that many transfers put no listeners on one request's.
    const callers = AbortSignal.any(signals);
    const cancel = (): void => this.#fail(callers.reason);
    callers.addEventListener("abort", cancel);
    this.#cleanUp.defer(() => callers.removeEventListener("abort", cancel));
    if (timeout === 0) return;
    const limit = options.timeout === undefined ? "curl_timeout" : "its timeout";
    const timeOut = (): void =>
      this.#fail(new OutboundError("timeout", `${step}: not done within ${timeout} ms, which is ${limit}`));
    this.#cleanUp.use(setTimeout(timeOut, timeout));
  }

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  /** Settles as `work` does, or as soon as the transfer is cancelled. A failure ends the transfer. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    const { signal } = this;
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    const giveUp = (): void => reject(signal.reason);
    signal.addEventListener("abort", giveUp);
    try {
      signal.throwIfAborted();
      // A pooled connection must not keep the request that opened it alive.
      currentRequest.exit(work).then(resolve, reject);
      return await promise;
    } catch (error) {
      this.#fail(asOutboundError(this.step, error));
      throw signal.reason;
    } finally {
      signal.removeEventListener("abort", giveUp);
    }
  }

  /** Throws if this many more bytes would be too many. */
  expect(bytes: number): void {
    if (this.#received + bytes > this.maxBytes) throw this.tooLarge();
  }

  count(bytes: number): void {
    this.expect(bytes);
    this.#received += bytes;
  }

  tooLarge(): OutboundError {
    const message = `${this.step}: the response exceeds ${this.maxBytes} bytes; see curl_recv_max and maxBytes`;
    return new OutboundError("too-large", message);
  }

  /** Runs once the transfer has ended, in whatever way. */
  onEnd(release: () => void): void {
    this.#cleanUp.defer(release);
  }

  end(): void {
    this.#cleanUp.dispose();
  }

  #fail(reason: unknown): void {
    this.#abort.abort(reason);
    this.end();
  }
}

function bound(name: string, value: number, max: number): number {
  if (typeof value === "number" && value >= 0 && value <= max) return value;
  throw new RangeError(`${name} must be a number from 0 to ${max}, not ${value}`);
}
