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
import type { Session } from "./session.ts";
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
    const cursor = this.#session.uniqueName();
    await untilAborted(this.#session.finished, signal);
    const declaration = `declare ${cursor} no scroll cursor ${this.#session.isInTransaction ? "" : "with hold"} for ${text}`;
    await this.#run({ text: declaration, values, queryMode: "extended" }, signal);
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
    await untilAborted(this.#session.finished, signal);
    const savepoint = this.#session.isInTransaction ? `savepoint ${this.#session.uniqueName()}` : undefined;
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

  #run(statement: Statement, signal: Cancellation | undefined): ReturnType<Session["run"]> {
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
