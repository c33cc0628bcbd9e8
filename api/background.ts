import { WorkerBinding } from "./binding.ts";

export interface Coroutine {
  /** From 1, and never used twice in one worker. */
  readonly id: number;
  readonly name: string;
  /** Aborted by `kill`, and when the worker has drained. Pass it to all that the coroutine waits for. */
  readonly signal: AbortSignal;
  /** Resolves once it has ended, in whatever way. */
  readonly done: Promise<void>;
  /** Aborts its signal. A promise cannot be stopped, so it ends only by heeding that. */
  kill(reason?: unknown): void;
}

export interface CoroutineOptions {
  /** For the log. By default the function's own. */
  name?: string;
  /** Logs its start, each await that it comes back from, and its end. */
  trace?: boolean;
}

export interface Scheduler {
  start(work: (self: Coroutine) => unknown, options: CoroutineOptions): Coroutine;
  readonly running: ReadonlyMap<number, Coroutine>;
}

export const scheduler: WorkerBinding<Scheduler> = new WorkerBinding("background()");

/**
 * Runs `work` on the worker's own thread, apart from any request. If it throws, that is logged.
 *
 * @example
 * background(async ({ signal }) => {
 *   for await (const _ of setInterval(60_000, null, { signal })) await sweep();
 * }, { name: "sweeper" });
 */
export function background(work: (self: Coroutine) => unknown, options: CoroutineOptions = {}): Coroutine {
  return scheduler.get().start(work, options);
}

/**
 * This worker's coroutines that have not ended, by id.
 *
 * @example
 * coroutines().get(id)?.kill();
 */
export function coroutines(): ReadonlyMap<number, Coroutine> {
  return new Map(scheduler.get().running);
}
