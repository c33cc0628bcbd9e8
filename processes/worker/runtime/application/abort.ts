import { addAbortListener } from "node:events";
import { MAX_DURATION } from "../../../../settings/arguments.ts";
import { currentDisconnectSignal } from "../../core/current-request.ts";
import { DisconnectSignal } from "../../core/disconnect-signal.ts";

export type Cancellation = AbortSignal | DisconnectSignal;

interface Limits {
  signal?: AbortSignal;
  timeout?: number;
  detached?: boolean;
}

/** Aborted by whichever comes first: the options' signal, their time-out, or `outer`. */
export function signalOf({ signal, timeout }: Limits, outer?: AbortSignal): AbortSignal | undefined {
  if (timeout !== undefined && !(timeout > 0 && timeout <= MAX_DURATION)) {
    throw new RangeError(`a timeout must be from 1 to ${MAX_DURATION} milliseconds, not ${timeout}`);
  }
  const clock = timeout === undefined ? undefined : AbortSignal.timeout(Math.ceil(timeout));
  const signals = [outer, signal, clock].filter((each) => each !== undefined);
  return signals.length > 1 ? AbortSignal.any(signals) : signals[0];
}

/** The same, for work that also ends when the client of the current request goes away. */
export function signalInRequest(options: Limits): AbortSignal | undefined {
  return signalOf(options, options.detached ? undefined : currentDisconnectSignal()?.signal);
}

/** As `signalOf`, for work that needs no true AbortSignal. */
export function cancellationOf(options: Limits, outer: Cancellation | undefined): Cancellation | undefined {
  if (options.signal === undefined && options.timeout === undefined) return outer;
  return signalOf(options, outer instanceof DisconnectSignal ? outer.signal : outer);
}

export function cancellationInRequest(options: Limits): Cancellation | undefined {
  return cancellationOf(options, options.detached ? undefined : currentDisconnectSignal());
}

export function onAbort(signal: Cancellation | undefined, listener: (reason: unknown) => void): Disposable | undefined {
  if (signal instanceof DisconnectSignal) return signal.listen(listener);
  return signal && addAbortListener(signal, () => listener(signal.reason));
}

/** Stops waiting for `work` when the signal aborts. */
export async function untilAborted<T>(work: Promise<T>, signal: Cancellation | undefined): Promise<T> {
  const { promise, resolve, reject } = Promise.withResolvers<T>();
  using _listener = onAbort(signal, reject);
  work.then(resolve, reject);
  return await promise;
}
