import { addAbortListener } from "node:events";
import { requestSignal } from "../http/current-request.ts";

/** Node's timers hold no more. */
const MAX_TIMEOUT = 2 ** 31 - 1;

interface Limits {
  signal?: AbortSignal;
  timeout?: number;
  detached?: boolean;
}

/** Aborted by whichever comes first: the options' signal, their time-out, or `outer`. */
export function signalOf({ signal, timeout }: Limits, outer?: AbortSignal): AbortSignal | undefined {
  if (timeout !== undefined && !(timeout > 0 && timeout <= MAX_TIMEOUT)) {
    throw new RangeError(`a timeout must be from 1 to ${MAX_TIMEOUT} milliseconds, not ${timeout}`);
  }
  const clock = timeout === undefined ? undefined : AbortSignal.timeout(Math.ceil(timeout));
  const signals = [outer, signal, clock].filter((each) => each !== undefined);
  return signals.length > 1 ? AbortSignal.any(signals) : signals[0];
}

/** The same, for work that also ends when the client of the current request goes away. */
export function signalInRequest(options: Limits): AbortSignal | undefined {
  return signalOf(options, options.detached ? undefined : requestSignal());
}

export function onAbort(signal: AbortSignal | undefined, listener: (reason: unknown) => void): Disposable | undefined {
  return signal && addAbortListener(signal, () => listener(signal.reason));
}

/** Stops waiting for `work` when the signal aborts. */
export async function untilAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  const { promise, resolve, reject } = Promise.withResolvers<T>();
  using _listener = onAbort(signal, reject);
  work.then(resolve, reject);
  return await promise;
}
