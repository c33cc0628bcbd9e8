import type { Payload } from "./payload.ts";

const MAX_TOPIC = 1024;

export interface Recipient {
  deliver(payload: Payload): void;
}

export function checkTopic(topic: string): void {
  if (typeof topic !== "string") throw new TypeError(`a topic must be a string, not ${typeof topic}`);
  if (topic.length > MAX_TOPIC)
    throw new RangeError(`a topic of ${topic.length} characters; the limit is ${MAX_TOPIC}`);
}

/** A worker's sockets, and the topics that they follow. */
export class SocketRegistry {
  readonly #topicsOf = new Map<Recipient, Set<string>>();
  readonly #subscribers = new Map<string, Set<Recipient>>();
  #emptied?: PromiseWithResolvers<void>;

  join(recipient: Recipient): void {
    this.#topicsOf.set(recipient, new Set());
  }

  leave(recipient: Recipient): void {
    for (const topic of this.#topicsOf.get(recipient) ?? []) this.unsubscribe(recipient, topic);
    this.#topicsOf.delete(recipient);
    if (this.#topicsOf.size === 0) this.#emptied?.resolve();
  }

  subscribe(recipient: Recipient, topic: string): void {
    checkTopic(topic);
    const topics = this.#topicsOf.get(recipient);
    if (!topics) return;
    topics.add(topic);
    this.#subscribers.getOrInsertComputed(topic, () => new Set()).add(recipient);
  }

  unsubscribe(recipient: Recipient, topic: string): void {
    this.#topicsOf.get(recipient)?.delete(topic);
    const subscribers = this.#subscribers.get(topic);
    subscribers?.delete(recipient);
    if (subscribers?.size === 0) this.#subscribers.delete(topic);
  }

  /** Without a topic, to everyone. */
  deliver(payload: Payload, topic: string | undefined, except?: object): void {
    const recipients = topic === undefined ? this.#topicsOf.keys() : this.#subscribers.get(topic);
    for (const recipient of recipients ?? []) if (recipient !== except) recipient.deliver(payload);
  }

  async whenEmpty(): Promise<void> {
    if (this.#topicsOf.size === 0) return;
    this.#emptied ??= Promise.withResolvers();
    await this.#emptied.promise;
  }
}

export const socketRegistry: SocketRegistry = new SocketRegistry();
