import { deserialize } from "node:v8";
import { MessageChannel, type Worker } from "node:worker_threads";
import type { Task, TaskState } from "../../../../api/task.ts";
import { quoted } from "../../../../settings/errors.ts";
import { logError } from "../../core/log-error.ts";
import { onAbort } from "../application/abort.ts";
import { ChannelEnd, copyOf } from "./channel.ts";
import { unpackError } from "./errors.ts";
import type { Job, Outcome } from "./protocol.ts";

/** The main thread's side of a task. */
export class PooledTask extends ChannelEnd implements Task<unknown, unknown, unknown> {
  /** Takes it out of the queue, or stops its thread. */
  onAbort?: () => void;
  readonly #job: Job;
  readonly #result = Promise.withResolvers<unknown>();
  readonly #listener?: Disposable;
  #state: TaskState = "waiting";
  /** Whether the application has read the result or the channel. If not, a failure is logged. */
  #isWatched = false;

  constructor(module: string, name: string, value: unknown, signal: AbortSignal | undefined) {
    const input = copyOf(value, "the task's input");
    const { port1, port2: port } = new MessageChannel();
    super(port1);
    this.#job = { module, name, input, port };
    this.#listener = onAbort(signal, (reason) => this.abort(reason));
    this.#result.promise.catch(() => {});
  }

  get state(): TaskState {
    return this.#state;
  }

  get result(): Promise<unknown> {
    this.#isWatched = true;
    return this.#result.promise;
  }

  override async *[Symbol.asyncIterator](): AsyncGenerator<unknown, void> {
    try {
      yield* super[Symbol.asyncIterator]();
    } catch (error) {
      this.#isWatched = true;
      throw error;
    }
  }

  get #isOver(): boolean {
    return this.#state === "finished" || this.#state === "aborted";
  }

  abort(reason: unknown = new DOMException("the task was aborted", "AbortError")): void {
    if (this.#isOver) return;
    this.#fail("aborted", reason);
    this.onAbort?.();
  }

  [Symbol.dispose](): void {
    this.abort();
  }

  runOn(thread: Worker): void {
    this.#state = "running";
    thread.postMessage(this.#job, [this.#job.port]);
  }

  finish(outcome: Outcome): void {
    if (this.#isOver) return;
    if ("error" in outcome) {
      this.#fail("finished", unpackError(outcome.error));
    } else {
      this.#conclude("finished");
      this.#result.resolve(Promise.try(deserialize, outcome.value));
    }
  }

  #fail(state: TaskState, error: unknown): void {
    this.#conclude(state, error);
    this.#result.reject(error);
    if ((error as Error | undefined)?.name === "AbortError") return;
    setImmediate(() => this.#isWatched || logError(`the task ${quoted(this.#job.name)} failed`, error));
  }

  #conclude(state: TaskState, error?: unknown): void {
    this.#state = state;
    this.#listener?.[Symbol.dispose]();
    this.close(error);
  }
}
