import type { Worker } from "node:worker_threads";
import { RequestError } from "../../../../api/request-error.ts";
import type { TaskOptions } from "../../../../api/task.ts";
import { Fifo } from "../../../../api/wait-queue.ts";
import { failure } from "../../../../base/errors.ts";
import { ThrottledLog } from "../../../../base/log.ts";
import { Slot } from "../../../../ipc/counters.ts";
import { counters } from "../../core/counters.ts";
import { logError } from "../../core/log-error.ts";
import { signalInRequest } from "../application/abort.ts";
import { logLine } from "../life-cycle/logger.ts";
import { detach } from "./detach.ts";
import type { Envelope, Report } from "./protocol.ts";
import { PooledTask } from "./task.ts";
import { ThreadLog, type ThreadLogEnd } from "./thread-log.ts";

const MAX_WAITING = 1000;

const overflows = new ThrottledLog("the full queue of tasks");

/** Threads that are started on demand and kept, and the tasks that wait for one. */
export class ThreadPool {
  readonly #size: number;
  readonly #startThread: (log: ThreadLogEnd) => Worker;
  readonly #logs = new Set<ThreadLog>();
  readonly #waiting = new Fifo<PooledTask>();
  readonly #idle = new Set<Worker>();
  readonly #busy = new Map<Worker, PooledTask>();
  /** One that has been told to stop counts until it has, so that aborts cannot pile threads up. */
  #threads = 0;

  constructor(size: number, startThread: (log: ThreadLogEnd) => Worker) {
    this.#size = size;
    this.#startThread = startThread;
    counters.addGauge(Slot.waitingTasks, () => this.#waiting.size);
    process.on("exit", () => {
      for (const log of this.#logs) log.flush();
    });
  }

  start(module: string, name: string, input: unknown, options: TaskOptions = {}): PooledTask {
    if (this.#size === 0) throw new Error("tasks are turned off by task_threads 0");
    const signal = signalInRequest(options);
    signal?.throwIfAborted();
    if (this.#waiting.size >= MAX_WAITING) {
      const problem = `${MAX_WAITING} tasks are waiting for a thread`;
      overflows.write(`${problem}; see task_threads`);
      throw new RequestError(503, problem);
    }
    const task = new PooledTask(module, name, input, signal);
    task.onAbort = this.#waiting.add(task);
    this.#dispatch();
    return task;
  }

  #dispatch(): void {
    while (this.#idle.size > 0 || this.#threads < this.#size) {
      const task = this.#waiting.take();
      if (!task) return;
      try {
        const [thread = detach(() => this.#grow())] = this.#idle;
        this.#idle.delete(thread);
        this.#busy.set(thread, task);
        task.onAbort = () => {
          this.#busy.delete(thread);
          thread.terminate();
        };
        task.runOn(thread);
      } catch (error) {
        task.abort(failure("cannot start a thread for the task", error));
      }
    }
  }

  #grow(): Worker {
    const log = new ThreadLog(logLine);
    let thread: Worker;
    try {
      thread = this.#startThread(log.threadEnd);
    } catch (error) {
      log.close();
      throw error;
    }
    this.#logs.add(log);
    this.#threads++;
    thread.on("message", (message?: Partial<Envelope>) => {
      log.flush();
      if (message?.redoubtReport) this.#onReport(thread, message.redoubtReport);
      else this.#busy.get(thread)?.abort(new Error("the task posted to parentPort; use its channel"));
    });
    let crash: Error | undefined;
    // "error" can arrive before the thread's last reports, so it is acted on at "exit".
    thread.on("error", (error) => {
      this.#idle.delete(thread);
      crash = failure("the task's thread crashed", error);
    });
    thread.on("exit", (status) => {
      log.close();
      this.#logs.delete(log);
      const task = this.#busy.get(thread);
      if (task) task.abort(crash ?? new Error(`the task's thread exited with status ${status}`));
      else if (crash) logError("after its task was over", crash);
      this.#idle.delete(thread);
      this.#threads--;
      this.#dispatch();
    });
    return thread;
  }

  #onReport(thread: Worker, report: Report): void {
    const task = this.#busy.get(thread);
    // Without a task, it was aborted as it finished, and the thread is being stopped.
    if (!task) return;
    this.#busy.delete(thread);
    task.finish(report.outcome);
    if (report.willExit) return;
    this.#idle.add(thread);
    this.#dispatch();
  }
}
