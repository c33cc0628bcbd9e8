import { deserialize, serialize } from "node:v8";
import type { Mail, Mailbox } from "../../../../api/mailbox.ts";
import type { Channel } from "../../../../ipc/channel.ts";
import type { Body } from "../../../../ipc/messages.ts";

const MAX_VALUE = 1024 * 1024;
const MAX_NAME = 256;
/** Limits on unread messages, and separately on those being sent. */
const MAX_MESSAGES = 10_000;
const MAX_BYTES = 16 * 1024 * 1024;

type Message = Body<"deliver">;

class Budget {
  readonly #errorMessage: string;
  #count = 0;
  #bytes = 0;

  constructor(errorMessage: string) {
    this.#errorMessage = errorMessage;
  }

  take(data: string): void {
    if (this.#count >= MAX_MESSAGES || this.#bytes + data.length > MAX_BYTES) throw new Error(this.#errorMessage);
    this.#count++;
    this.#bytes += data.length;
  }

  giveBack(data: string): void {
    this.#count--;
    this.#bytes -= data.length;
  }
}

interface Queue {
  unread: Message[];
  readers: ((message: Message | undefined) => void)[];
}

/** This worker's mail. It queues from the moment the process runs, whether or not anything reads it yet. */
export class Mailboxes {
  readonly #queues = new Map<string, Queue>();
  readonly #unread = new Budget("its mailboxes are full");
  readonly #unsent = new Budget("too much mail is on its way; await send() before sending more");

  deliver(message: Message): void {
    const { unread, readers } = this.#queueOf(message.mailbox);
    const reader = readers.shift();
    if (reader) return reader(message);
    this.#unread.take(message.data);
    unread.push(message);
  }

  open(name: string, parent: Channel): Mailbox<unknown> {
    if (typeof name !== "string" || name.length > MAX_NAME)
      throw new TypeError(`a mailbox's name is a string of up to ${MAX_NAME} characters`);
    return {
      send: (value, { to } = {}) => this.#send(parent, name, value, to),
      [Symbol.asyncIterator]: () => this.#read(this.#queueOf(name)),
    };
  }

  #queueOf(name: string): Queue {
    return this.#queues.getOrInsertComputed(name, () => ({ unread: [], readers: [] }));
  }

  async #send(parent: Channel, mailbox: string, value: unknown, to: number | undefined): Promise<void> {
    if (to !== undefined && !(Number.isSafeInteger(to) && to > 0)) throw new RangeError(`${to} is not a worker's id`);
    const bytes = serialize(value);
    if (bytes.length > MAX_VALUE)
      throw new RangeError(`the value takes ${bytes.length} bytes, and the limit is ${MAX_VALUE}`);
    const data = bytes.toString("base64");
    this.#unsent.take(data);
    try {
      await parent.ask("post", { mailbox, to, data });
    } finally {
      this.#unsent.giveBack(data);
    }
  }

  /** Not a generator, which cannot be ended while it waits and so would lose the next message. */
  #read(queue: Queue): AsyncIterator<Mail<unknown>> {
    const waiting = new Set<Queue["readers"][number]>();
    return {
      next: async (): Promise<IteratorResult<Mail<unknown>>> => {
        let message = queue.unread.shift();
        if (message) {
          this.#unread.giveBack(message.data);
        } else {
          const { promise, resolve } = Promise.withResolvers<Message | undefined>();
          queue.readers.push(resolve);
          waiting.add(resolve);
          message = await promise;
          waiting.delete(resolve);
        }
        if (!message) return { done: true, value: undefined };
        return { done: false, value: { from: message.from, value: deserialize(Buffer.from(message.data, "base64")) } };
      },
      return: async (): Promise<IteratorResult<Mail<unknown>>> => {
        queue.readers = queue.readers.filter((reader) => !waiting.has(reader));
        for (const reader of waiting) reader(undefined);
        return { done: true, value: undefined };
      },
    };
  }
}
