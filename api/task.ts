import { WorkerBinding } from "./binding.ts";

/** One end of the channel between a task and its starter. Iterate over it to receive until the other end is done. */
export interface TaskChannel<Sends = never, Receives = never> extends AsyncIterable<Receives> {
  /** Copies a value to the other end. Waits while that has 64 unread, and rejects once the task is over. */
  send(value: Sends): Promise<void>;
  /** Waits for the next value. Rejects if no more will come. */
  receive(): Promise<Receives>;
  /** Says that no more will be sent, which ends the other end's loop. */
  end(): void;
}

/** A task that has returned or thrown is "finished". One that was stopped, or whose thread died, is "aborted". */
export type TaskState = "waiting" | "running" | "finished" | "aborted";

/** The starter's side of a task. Disposing of it aborts it. */
export interface Task<Result = unknown, Sends = never, Receives = never>
  extends TaskChannel<Sends, Receives>,
    Disposable {
  readonly state: TaskState;
  /** What the function returned. Rejects with what it threw, or with the reason for an abort. */
  readonly result: Promise<Result>;
  /** Stops it wherever it is, in a busy loop too. Does nothing once it is over. */
  abort(reason?: unknown): void;
}

/** Options that abort a task. */
export interface TaskOptions {
  signal?: AbortSignal;
  /** In milliseconds, the wait for a thread included. Running out is a `TimeoutError`. */
  timeout?: number;
  /** Goes on even if the client of the current request goes away. */
  detached?: boolean;
}

type TaskFunction = (input: never, channel: never) => unknown;
type TaskNames<Module> = { [Name in keyof Module]: Module[Name] extends TaskFunction ? Name : never }[keyof Module];
type InputOf<F> = F extends (input: infer Input, channel: never) => unknown ? Input : never;
type StartArguments<Input> = undefined extends Input
  ? [input?: Input, options?: TaskOptions]
  : [input: Input, options?: TaskOptions];
type TaskOf<F> = F extends (input: never, channel: infer Channel) => infer Result
  ? Channel extends TaskChannel<infer Sends, infer Receives>
    ? Task<Awaited<Result>, Receives, Sends>
    : Task<Awaited<Result>>
  : never;

export interface TaskModule<Module> {
  /**
   * Has a thread call the export `name` with a copy of `input` and a TaskChannel.
   * Throws a RequestError with status 503 if too many tasks are waiting.
   */
  start<Name extends TaskNames<Module> & string>(
    name: Name,
    ...rest: StartArguments<InputOf<Module[Name]>>
  ): TaskOf<Module[Name]>;
}

type TaskStarter = (module: string, name: string, input?: unknown, options?: TaskOptions) => unknown;

export const taskStarter: WorkerBinding<TaskStarter> = new WorkerBinding("taskModule()");

/**
 * A module whose exports run on the worker's pool of threads. Only those threads load it.
 *
 * @example
 * const primes = taskModule<typeof import("./primes.ts")>(import.meta.resolve("./primes.ts"));
 * const count = await primes.start("countBelow", 1e9, { timeout: 5000 }).result;
 */
export function taskModule<Module>(url: string | URL): TaskModule<Module> {
  const module = URL.parse(url);
  if (module?.protocol !== "file:") {
    throw new TypeError(`taskModule needs a file: URL, as import.meta.resolve gives, not ${JSON.stringify(url)}`);
  }
  return { start: taskStarter.get().bind(undefined, module.href) } as TaskModule<Module>;
}
