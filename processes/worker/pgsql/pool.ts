import { RequestError } from "../../../api/request-error.ts";
import { Slot } from "../../../ipc/counters.ts";
import { codeOf } from "../../../ipc/errors.ts";
import { ThrottledLog } from "../../../ipc/log.ts";
import { quoted } from "../../../settings/errors.ts";
import type { PgsqlSettings } from "../../../settings/model.ts";
import { onAbort } from "../application/abort.ts";
import { reportLevel } from "../monitor/counters.ts";
import type { Target } from "./connect.ts";
import { SqlState } from "./driver.ts";
import { Session } from "./session.ts";

const overflows = new ThrottledLog("full database queues");

/** One database's sessions, opened on demand and handed out in order of arrival. Waiting takes no timer. */
export class Pool {
  readonly #target: Target;
  readonly #max: number;
  readonly #queueLimit: number;
  readonly #idle = new Set<Session>();
  readonly #waiting = new Set<PromiseWithResolvers<Session>>();
  #open = 0;
  #opening = 0;

  constructor(target: Target, { connMax, queueLimit }: PgsqlSettings) {
    this.#target = target;
    this.#max = connMax || Number.POSITIVE_INFINITY;
    this.#queueLimit = queueLimit;
    reportLevel(Slot.waitingQueries, () => this.#waiting.size);
  }

  async acquire(signal: AbortSignal | undefined): Promise<Session> {
    signal?.throwIfAborted();
    const idle = takeFirst(this.#idle);
    if (idle) return idle;
    if (this.#open + this.#waiting.size >= this.#max + this.#queueLimit) {
      const problem = `the queue for the database ${quoted(this.#target.name)} is full`;
      overflows.write(`${problem}; see pgsql_conn_max and pgsql_queue_limit`);
      throw new RequestError(503, problem);
    }

    const waiter = Promise.withResolvers<Session>();
    using _listener = onAbort(signal, (reason) => {
      this.#waiting.delete(waiter);
      waiter.reject(reason);
    });
    this.#waiting.add(waiter);
    this.#grow();
    return await waiter.promise;
  }

  /** Takes a session that is outside any transaction. One that has failed frees its place when it closes. */
  release(session: Session): void {
    if (!session.isUsable) return;
    const waiter = takeFirst(this.#waiting);
    if (waiter) waiter.resolve(session);
    else this.#idle.add(session);
  }

  #grow(): void {
    while (this.#opening < this.#waiting.size && this.#open + this.#opening < this.#max) {
      this.#opening++;
      Session.open(this.#target).then(
        (session) => this.#admit(session),
        (error) => this.#fail(error),
      );
    }
  }

  #admit(session: Session): void {
    this.#opening--;
    this.#open++;
    session.onClose = () => {
      this.#open--;
      this.#idle.delete(session);
      this.#grow();
    };
    this.release(session);
  }

  /** When the server is down, those who wait hear it at once, instead of each finding out in turn. */
  #fail(error: unknown): void {
    this.#opening--;
    const isDown = this.#open === 0 && codeOf(error) !== SqlState.tooManyConnections;
    do takeFirst(this.#waiting)?.reject(error);
    while (isDown && this.#waiting.size > 0);
    this.#grow();
  }
}

function takeFirst<T>(set: Set<T>): T | undefined {
  const [first] = set;
  set.delete(first as T);
  return first;
}
