import { WorkerBinding } from "./binding.ts";

export interface Mail<T> {
  value: T;
  /** The sender's worker id. */
  from: number;
}

/** A named queue that every worker has. Iterate over it to take this worker's mail, each piece once. */
export interface Mailbox<T> extends AsyncIterable<Mail<T>> {
  /**
   * Copies a value, as structuredClone would, to one worker, or without `to` to all, this one included.
   * Resolves once it is in their queues, and rejects if a queue is full or the worker is gone.
   */
  send(value: T, options?: { to?: number }): Promise<void>;
}

export const mailboxes: WorkerBinding<(name: string) => Mailbox<unknown>> = new WorkerBinding("mailbox()");

/**
 * @example
 * const evictions = mailbox<string>("evictions");
 * await evictions.send(key);
 * for await (const { value } of evictions) cache.delete(value);
 */
export function mailbox<T>(name: string): Mailbox<T> {
  return mailboxes.get()(name) as Mailbox<T>;
}
