import {
  type DatabaseConnection,
  DatabaseError,
  type DatabaseOptions,
  type Queryable,
  type QueryOptions,
  type QueryResult,
  type RowStreamOptions,
} from "../../../api/db.ts";
import { onAbort, signalOf, untilAborted } from "../application/abort.ts";
import { driver, SqlState } from "./driver.ts";
import type { Pool } from "./pool.ts";
import type { Session, Statement } from "./session.ts";

const MAX_PARAMETERS = 65_535;
const DEFAULT_BATCH_SIZE = 500;
const CLEAN_UP_TIMEOUT = 5000;
/** DISCARD ALL, but for prepared statements. */
const RESET = `close all; set session authorization default; reset all; unlisten *;
  select pg_advisory_unlock_all(); discard temp; discard sequences`;

/** Makes the names of savepoints and cursors unique. */
let serial = 0;

/** The use of one session, from when it leaves the pool until it is released or `signal` aborts. */
export class Lease implements DatabaseConnection {
  readonly #pool: Pool;
  readonly #session: Session;
  readonly #signal: AbortSignal | undefined;
  readonly #resets: boolean;
  readonly #listener: Disposable | undefined;
  #returned?: Promise<void>;

  /** `resets` undoes the session's settings at the end, at the cost of a round trip. */
  static async take(pool: Pool, signal: AbortSignal | undefined, resets = false): Promise<Lease> {
    return new Lease(pool, await pool.acquire(signal), signal, resets);
  }

  private constructor(pool: Pool, session: Session, signal: AbortSignal | undefined, resets: boolean) {
    this.#pool = pool;
    this.#session = session;
    this.#signal = signal;
    this.#resets = resets;
    this.#listener = onAbort(signal, () => this.release());
  }

  get isInTransaction(): boolean {
    return this.#session.isInTransaction;
  }

  async query<R>(sql: string, params: readonly unknown[] = [], options: QueryOptions = {}): Promise<QueryResult<R>> {
    const statement = { ...statementOf(sql, params), prepare: options.prepare };
    const { rows, rowCount } = await this.#run(statement, signalOf(options, this.#signal));
    return { rows, rowCount: rowCount ?? rows.length };
  }

  async *stream<R>(sql: string, params: readonly unknown[] = [], options: RowStreamOptions = {}): AsyncGenerator<R> {
    const { batchSize = DEFAULT_BATCH_SIZE } = options;
    if (!Number.isInteger(batchSize) || batchSize < 1) {
      throw new RangeError(`batchSize must be a whole number above 0, not ${batchSize}`);
    }
    const { text, values } = statementOf(sql, params);
    const signal = signalOf(options, this.#signal);
    const cursor = `redoubt_${++serial}`;
    await untilAborted(this.#session.finished, signal);
    const declaration = `declare ${cursor} no scroll cursor ${this.isInTransaction ? "" : "with hold"} for ${text}`;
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
    const signal = signalOf(options, this.#signal);
    await untilAborted(this.#session.finished, signal);
    const savepoint = this.isInTransaction ? `savepoint redoubt_${++serial}` : undefined;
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
    this.#returned ??= this.#giveBack();
    // Whoever gave up on a statement does not wait for the server to do so.
    if (this.#session.isUsable && !this.#signal?.aborted) await this.#returned;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  async #giveBack(): Promise<void> {
    const session = this.#session;
    this.#listener?.[Symbol.dispose]();
    try {
      await session.finished;
      if (session.isInTransaction) await session.run({ text: "rollback" }, AbortSignal.timeout(CLEAN_UP_TIMEOUT));
      if (this.#resets) await session.run({ text: RESET }, AbortSignal.timeout(CLEAN_UP_TIMEOUT));
      this.#pool.release(session);
    } catch (error) {
      session.close(error);
    }
  }

  #run(statement: Statement, signal: AbortSignal | undefined): ReturnType<Session["run"]> {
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

/** Values are converted here, so that one which cannot be never leaves a statement half sent. */
function statementOf(text: string, params: readonly unknown[]): Statement {
  if (typeof text !== "string" || text.includes("\0")) throw new TypeError("SQL must be a string without NUL");
  if (!Array.isArray(params)) throw new TypeError("the parameters of a query must be an array");
  if (params.length > MAX_PARAMETERS) {
    throw new RangeError(`a query takes at most ${MAX_PARAMETERS} parameters, not ${params.length}; pass arrays`);
  }
  return { text, values: params.map(driver().utils.prepareValue) };
}
