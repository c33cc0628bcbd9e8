import { deserialize, serialize } from "node:v8";
import { type MessagePort, receiveMessageOnPort } from "node:worker_threads";
import { Queue } from "../../../../api/queue.ts";
import type { TaskChannel } from "../../../../api/task.ts";
import { WaitQueue } from "../../../../api/wait-queue.ts";
import { failure } from "../../../../base/errors.ts";

/** How many values one end may have sent that the other has not read. */
const WINDOW = 64;

type Message = Uint8Array | "taken" | "end";

/** Values travel serialized, because a port would turn a Buffer into a plain Uint8Array. */
export function copyOf(value: unknown, what: string): Uint8Array {
  try {
    return serialize(value);
  } catch (error) {
    throw failure(`cannot copy ${what}`, error);
  }
}

/** Either end of a task's channel. A port has no bound of its own, so the reader confirms each value. */
export class ChannelEnd implements TaskChannel<unknown, unknown> {
  readonly #port: MessagePort;
  readonly #inbox = new Queue<Uint8Array>(Number.POSITIVE_INFINITY);
  readonly #senders = new WaitQueue<void, Message>();
  #unread = 0;
  /** The error that `send` rejects with, once the channel has ended. */
  #refusal?: unknown;

  constructor(port: MessagePort) {
    this.#port = port;
    port.on("message", (message: Message) => this.#onMessage(message));
  }

  send(value: unknown): Promise<void> {
    return this.#post(copyOf(value, "a value for the task's channel"));
  }

  end(): void {
    this.#post("end");
    this.#refusal ??= new Error("this end of the task's channel has been ended");
  }

  async receive(): Promise<unknown> {
    for await (const value of this) return value;
    throw new Error("the other end of the task's channel will send no more");
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<unknown, void> {
    for await (const bytes of this.#inbox) {
      this.#port.postMessage("taken");
      yield deserialize(bytes);
    }
  }

  /** Sends all queued values regardless of the window, so that a task which does not await its sends loses none. */
  sendRest(): void {
    this.#flush(Number.POSITIVE_INFINITY);
  }

  /** What has been sent to this end can still be read. After that, reading throws `error` if there is one. */
  close(error?: unknown): void {
    for (let left = receiveMessageOnPort(this.#port); left; left = receiveMessageOnPort(this.#port)) {
      this.#onMessage(left.message);
    }
    this.#refusal = error ?? new Error("the task is over");
    this.#senders.rejectAll(this.#refusal);
    this.#inbox.close(error);
    this.#port.close();
  }

  #onMessage(message: Message): void {
    if (message === "end") this.#inbox.close();
    else if (message !== "taken") this.#inbox.tryPush(message);
    else {
      this.#unread--;
      this.#flush();
    }
  }

  #post(message: Message): Promise<void> {
    const sent = this.#refusal === undefined ? this.#senders.join(message) : Promise.reject(this.#refusal);
    // A client that leaves must not end the worker through a send that nobody awaits.
    sent.catch(() => {});
    this.#flush();
    return sent;
  }

  #flush(limit: number = WINDOW): void {
    while (this.#unread < limit) {
      const sender = this.#senders.next();
      if (!sender) return;
      this.#unread++;
      this.#port.postMessage(sender.value);
      sender.resolve();
    }
  }
}
