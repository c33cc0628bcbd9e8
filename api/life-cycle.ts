import type { ForwardedSignal } from "../base/signals.ts";
import { WorkerBinding } from "./binding.ts";
import type { Result } from "./reply.ts";
import type { Request } from "./request.ts";

type Awaitable<T> = T | PromiseLike<T>;

/** What `on` can wait for. Each hook is awaited before the next. */
export interface Hooks {
  /** Before this worker accepts. A throw fails the start, or the reload. */
  start(): unknown;
  /** After authentication and before each handler. Anything but undefined or true is the answer; false is 403. */
  request(req: Request): Awaitable<Result> | Awaitable<void>;
  /** The server was sent this signal. */
  signal(signal: ForwardedSignal): unknown;
  /** A reload is about to replace this code. False, or a throw, vetoes it. */
  unload(): unknown;
  /** This worker's last connection has ended, in a reload or a stop. */
  stop(reason: "reload" | "stop"): unknown;
  /** The server is stopping and every other worker has ended. It runs in one worker. */
  teardown(): unknown;
}

export interface LifeCycle {
  on<Event extends keyof Hooks>(event: Event, hook: Hooks[Event]): Disposable;
  persistent<T extends object>(name: string, initial: T): T;
  makeBusy(): Disposable;
  shutdown(status: number): void;
}

export const lifeCycle: WorkerBinding<LifeCycle> = new WorkerBinding("the life cycle");

/**
 * Adds a hook, until the result is disposed of.
 *
 * @example
 * on("start", () => db("main").query("create table if not exists note (body text)"));
 */
export function on<Event extends keyof Hooks>(event: Event, hook: Hooks[Event]): Disposable {
  return lifeCycle.get().on(event, hook);
}

/**
 * An object of this worker's that is copied, as structuredClone would, to its successor in a reload.
 *
 * @example
 * const visits = persistent("visits", { count: 0 });
 */
export function persistent<T extends object>(name: string, initial: T): T {
  return lifeCycle.get().persistent(name, initial);
}

/** Leaves new connections to the other workers until the result is disposed of, or the current request is over. */
export function makeBusy(): Disposable {
  return lifeCycle.get().makeBusy();
}

/** Stops the whole server as SIGTERM would, with this exit status. */
export function shutdown(status: number = 0): void {
  if (!Number.isInteger(status) || status < 0 || status > 255) {
    throw new RangeError(`an exit status must be from 0 to 255, not ${status}`);
  }
  lifeCycle.get().shutdown(status);
}
