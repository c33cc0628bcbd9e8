import { RequestError } from "../../../../api/request-error.ts";
import { codeOf } from "../../../../base/errors.ts";
import { ThrottledLog } from "../../../../base/log.ts";
import { Slot } from "../../../../ipc/counters.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { PgsqlSettings } from "../../../../settings/model.ts";
import { counters } from "../../core/counters.ts";
import { type Cancellation, onAbort } from "../application/abort.ts";
import type { Target } from "./connect.ts";
import { SqlState } from "./driver.ts";
import { Session } from "./session.ts";
import { resetFor } from "./session-setup.ts";

const CLEAN_UP_TIMEOUT = 5000;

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
    counters.addGauge(Slot.waitingQueries, () => this.#waiting.size);
  }

  async acquire(signal: Cancellation | undefined): Promise<Session> {
    signal?.throwIfAborted();
    const idle = takeFirst(this.#idle);
    if (idle) return idle;
    if (this.#open + this.#waiting.size >= this.#max + this.#queueLimit) {
      const problem = `the queue for the database ${quoted(this.#target.name)} is full`;
      overflows.write(`${problem}; see pgsql_conn_max and pgsql_queue_limit`);
      throw new RequestError(503, problem);
    }

    const waiter = Promise.withResolvers<Session>();
    const listener = onAbort(signal, (reason) => {
      this.#waiting.delete(waiter);
      waiter.reject(reason);
    });
    this.#waiting.add(waiter);
    this.#grow();
    // `using` would cost a tenth of a simple query.
    try {
      return await waiter.promise;
    } finally {
      listener?.[Symbol.dispose]();
    }
  }

  /** Takes a session back once it is clean. `resets` undoes its settings too. There is a promise if that takes time. */
  release(session: Session, resets: boolean = false): Promise<void> | undefined {
    if (resets || session.isBusy || session.isInTransaction) return this.#cleanAndOffer(session, resets);
    this.#offer(session);
    return undefined;
  }

  async #cleanAndOffer(session: Session, resets: boolean): Promise<void> {
    try {
      await session.finished;
      if (session.isInTransaction) await session.run({ text: "rollback" }, AbortSignal.timeout(CLEAN_UP_TIMEOUT));
      if (resets)
        await session.run({ text: resetFor(this.#target, session.isPooled) }, AbortSignal.timeout(CLEAN_UP_TIMEOUT));
      this.#offer(session);
    } catch (error) {
      session.close(error);
    }
  }

  /** Gives a session to the first waiter, or makes it idle. A failed one is skipped, and frees its place on closing. */
  #offer(session: Session): void {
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
    this.#offer(session);
  }

  /** If the server is down, all waiters are rejected at once, instead of each after an attempt of its own. */
  #fail(error: unknown): void {
    this.#opening--;
    const isDown = this.#open === 0 && codeOf(error) !== SqlState.tooManyConnections;
    do takeFirst(this.#waiting)?.reject(error);
    while (isDown && this.#waiting.size > 0);
    this.#grow();
  }
}

function takeFirst<T>(set: Set<T>): T | undefined {
  const first = set.values().next().value;
  set.delete(first as T);
  return first;
}
