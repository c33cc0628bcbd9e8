import { setImmediate, setTimeout } from "node:timers/promises";
import type { Result } from "./reply.ts";
import type { Request } from "./request.ts";

/** The argument of a state. Its functions may be destructured. */
export interface Step<Data, Name extends string> {
  readonly req: Request;
  /** This request's own, shared by all its states. */
  readonly data: Data;
  /** Return this to continue in another state. */
  next(state: Name): Transition;
  /** Return this to be called again after so many milliseconds, or once the promise has resolved. */
  retry(after: number | PromiseLike<unknown>): Transition;
  /** Runs when the machine ends, however it does. The last one added runs first. */
  defer(cleanUp: () => unknown): void;
}

/** Whatever it returns that is not a transition completes the request, and a throw fails it. */
export type State<Data, Name extends string> = (step: Step<Data, Name>) => Result | Promise<Result>;

const MAX_TIMER = 2 ** 31 - 1;

export class Transition {
  readonly state: string | undefined;
  readonly after: number | PromiseLike<unknown> | undefined;

  constructor(state: string | undefined, after?: number | PromiseLike<unknown>) {
    this.state = state;
    this.after = after;
  }
}

/**
 * A handler that goes through named states, from `start`. `initial` makes each request's data.
 *
 * @example
 * export const report = stateMachine((req) => ({ id: req.param("id") }), {
 *   start: async ({ data, next, retry }) => ((await isReady(data.id)) ? next("send") : retry(500)),
 *   send: ({ data }) => load(data.id),
 * });
 */
export function stateMachine<Data, Name extends string>(
  initial: (req: Request) => Data | Promise<Data>,
  states: Record<Name, State<NoInfer<Data>, NoInfer<Name>>> & { start: unknown },
): (req: Request) => Promise<Result> {
  const table = new Map(Object.entries<State<Data, Name>>(states));
  const stateNamed = (name: string): State<Data, Name> => {
    const state = table.get(name);
    if (typeof state === "function") return state;
    throw new TypeError(`the state machine has no state ${JSON.stringify(name)}`);
  };
  const start = stateNamed("start");

  return async function machine(req: Request): Promise<Result> {
    await using cleanUps = new AsyncDisposableStack();
    const step: Step<Data, Name> = {
      req,
      data: await initial(req),
      next: (state) => new Transition(String(state)),
      retry: retryOncePerPromise(),
      defer: (cleanUp) => cleanUps.defer(async () => void (await cleanUp())),
    };
    for (let state = start; ; ) {
      const outcome = await state(step);
      if (!(outcome instanceof Transition)) return outcome;
      if (outcome.state !== undefined) state = stateNamed(outcome.state);
      await pause(outcome.after, req.signal);
    }
  };
}

/** Refuses a second retry on the same promise, which has resolved and so would make the state loop for ever. */
function retryOncePerPromise(): Step<unknown, string>["retry"] {
  const spent = new WeakSet<object>();
  return (after) => {
    if (typeof after === "number" && after >= 1 && after <= MAX_TIMER) return new Transition(undefined, after);
    if (typeof after !== "object" || typeof after?.then !== "function") {
      throw new TypeError(`retry takes a promise, or from 1 to ${MAX_TIMER} milliseconds, not ${after}`);
    }
    if (spent.has(after)) throw new Error("retry was given a promise that it has already waited for");
    spent.add(after);
    return new Transition(undefined, after);
  };
}

/** It always lets the event loop turn, so that no cycle of states can keep other requests waiting. */
async function pause(after: Transition["after"], signal: AbortSignal): Promise<void> {
  if (typeof after === "number") return setTimeout(after, undefined, { signal });
  if (after) await untilAborted(after, signal);
  await setImmediate(undefined, { signal });
}

function untilAborted(promise: PromiseLike<unknown>, signal: AbortSignal): Promise<unknown> {
  const { promise: woken, resolve, reject } = Promise.withResolvers();
  promise.then(resolve, reject);
  if (signal.aborted) resolve(undefined);
  signal.addEventListener("abort", resolve);
  return woken.finally(() => signal.removeEventListener("abort", resolve));
}
