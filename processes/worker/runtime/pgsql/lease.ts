import {
  type DatabaseConnection,
  DatabaseError,
  type DatabaseOptions,
  type Queryable,
  type QueryOptions,
  type QueryResult,
  type RowStreamOptions,
} from "../../../../api/db.ts";
import { type Cancellation, cancellationOf, onAbort, untilAborted } from "../application/abort.ts";
import { SqlState } from "./driver.ts";
import type { Pool } from "./pool.ts";
import { type Session, uniqueName } from "./session.ts";
import { resultOf, type Statement, statementOf } from "./statement.ts";

const DEFAULT_BATCH_SIZE = 500;

/** The use of one session, from when it leaves the pool until it is released or `signal` aborts. */
export class Lease implements DatabaseConnection {
  readonly #pool: Pool;
  readonly #session: Session;
  readonly #signal: Cancellation | undefined;
  readonly #resets: boolean;
  readonly #listener: Disposable | undefined;
  #returned?: Promise<void>;
  /** Set while a stream has a transaction of its own open. */
  #interruptStream?: () => void;

  /** `resets` undoes the session's settings at the end, at the cost of a round trip. */
  static async take(pool: Pool, signal: Cancellation | undefined, resets = false): Promise<Lease> {
    return new Lease(pool, await pool.acquire(signal), signal, resets);
  }

  private constructor(pool: Pool, session: Session, signal: Cancellation | undefined, resets: boolean) {
    this.#pool = pool;
    this.#session = session;
    this.#signal = signal;
    this.#resets = resets;
    this.#listener = onAbort(signal, () => this.release());
  }

  get isPooled(): boolean {
    return this.#session.isPooled;
  }

  async query<R>(sql: string, params: readonly unknown[] = [], options: QueryOptions = {}): Promise<QueryResult<R>> {
    const statement = statementOf(sql, params, options.prepare);
    return resultOf(await this.#run(statement, cancellationOf(options, this.#signal)));
  }

  async *stream<R>(sql: string, params: readonly unknown[] = [], options: RowStreamOptions = {}): AsyncGenerator<R> {
    const { batchSize = DEFAULT_BATCH_SIZE } = options;
    if (!Number.isInteger(batchSize) || batchSize < 1) {
      throw new RangeError(`batchSize must be a whole number above 0, not ${batchSize}`);
    }
    const { text, values } = statementOf(sql, params);
    const signal = cancellationOf(options, this.#signal);
    const cursor = uniqueName();
    await this.#settled(signal);
    const isHeld = !this.#session.isInTransaction;
    const declaration = (hold: string): Statement => ({
      text: `declare ${cursor} no scroll cursor ${hold} for ${text}`,
      values,
      queryMode: "extended",
    });
    if (isHeld && this.#session.isPooled)
      return yield* this.#streamInTransaction(declaration(""), cursor, batchSize, signal);
    await this.#run(declaration(isHeld ? "with hold" : ""), signal);
    try {
      for (;;) {
        const { rows } = await this.#run({ text: `fetch ${batchSize} from ${cursor}` }, signal);
        yield* rows;
        if (rows.length < batchSize) return;
      }
    } finally {
      await this.#undo(`close ${cursor}`);
    }
  }

  async transaction<T>(work: (transaction: Queryable) => T | Promise<T>, options: DatabaseOptions = {}): Promise<T> {
    const signal = cancellationOf(options, this.#signal);
    await this.#settled(signal);
    const savepoint = this.#session.isInTransaction ? `savepoint ${uniqueName()}` : undefined;
    await this.#run({ text: savepoint ?? "begin" }, signal);
    try {
      using _listener = onAbort(signal, () => this.release());
      const result = await work(this);
      const { command } = await this.#run({ text: savepoint ? `release ${savepoint}` : "commit" }, signal);
      if (command !== "ROLLBACK") return result;
      throw new DatabaseError(
        SqlState.failedTransaction,
        "the transaction was rolled back, as a statement in it failed",
      );
    } catch (error) {
      await this.#undo(savepoint ? `rollback to ${savepoint}; release ${savepoint}` : "rollback");
      throw error;
    }
  }

  async release(): Promise<void> {
    this.#listener?.[Symbol.dispose]();
    this.#returned ??= this.#pool.release(this.#session, this.#resets) ?? Promise.resolve();
    // A caller that has aborted does not wait for the clean-up.
    if (this.#session.isUsable && !this.#signal?.aborted) await this.#returned;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  /**
   * Behind a pooler, a cursor cannot outlive its transaction. Other statements must not become part of that one, so the
   * first to come has the remaining rows read and the transaction ended.
   */
  async *#streamInTransaction<R>(
    declaration: Statement,
    cursor: string,
    batchSize: number,
    signal: Cancellation | undefined,
  ): AsyncGenerator<R> {
    let rest: Promise<QueryResult<R>> | undefined;
    const send = async (statement: Statement): Promise<QueryResult<R>> => resultOf(await this.#send(statement, signal));
    // The stream's own signal must not leave the transaction open.
    const commit = async (): Promise<unknown> => await this.#send({ text: "commit" }, this.#signal);
    // Another stream may have begun while this one waited.
    this.#interruptStream?.();
    const opening = Promise.all([send({ text: "begin" }), send(declaration)]);
    this.#interruptStream = () => {
      this.#interruptStream = undefined;
      const steps = [send({ text: `fetch all from ${cursor}` }), commit()] as const;
      rest = Promise.all(steps).then(([fetched]) => fetched);
      rest.catch(() => {});
    };
    let hasFailed = false;
    try {
      await opening;
      while (!rest) {
        const { rows } = await send({ text: `fetch ${batchSize} from ${cursor}` });
        yield* rows;
        if (rows.length < batchSize) return;
      }
      yield* (await rest).rows;
    } catch (error) {
      hasFailed = true;
      throw error;
    } finally {
      if (!rest) {
        this.#interruptStream = undefined;
        await (hasFailed || this.#returned ? this.#undo("rollback") : commit());
      }
    }
  }

  /** Resolves when it is known whether a transaction of the application's is open. */
  #settled(signal: Cancellation | undefined): Promise<unknown> {
    this.#interruptStream?.();
    return untilAborted(this.#session.finished, signal);
  }

  #run(statement: Statement, signal: Cancellation | undefined): ReturnType<Session["run"]> {
    this.#interruptStream?.();
    return this.#send(statement, signal);
  }

  #send(statement: Statement, signal: Cancellation | undefined): ReturnType<Session["run"]> {
    signal?.throwIfAborted();
    if (!this.#returned) return this.#session.run(statement, signal);
    throw new Error("this connection has been released, as its transaction, block or request has ended");
  }

  /** A failure here must not hide the one that led to it. What stays open is rolled back on release. */
  async #undo(text: string): Promise<void> {
    if (this.#returned || !this.#session.isUsable) return;
    await this.#session.run({ text }, this.#signal).catch(() => {});
  }
}
