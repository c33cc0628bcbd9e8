import type { Logger } from "pino";
import { WorkerBinding } from "./binding.ts";

export const logger: WorkerBinding<() => Logger> = new WorkerBinding("log");

/**
 * A pino logger whose lines join the server's log under this worker's name.
 *
 * @example
 * log.warn({ user: id }, "too many attempts");
 */
export const log: Logger = new Proxy({} as Logger, {
  // A proxy, so that only applications that log pay for loading pino.
  get: (_target: Logger, key: PropertyKey): unknown => Reflect.get(logger.get()(), key),
  has: (_target: Logger, key: PropertyKey): boolean => Reflect.has(logger.get()(), key),
  set: (_target: Logger, key: PropertyKey, value: unknown, receiver: object): boolean =>
    // A child logger inherits from this one, and keeps what is set on it to itself.
    Reflect.set(logger.get()(), key, value, receiver === log ? logger.get()() : receiver),
});
