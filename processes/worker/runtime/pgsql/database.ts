import {
  type Database,
  type DatabaseConnection,
  DatabaseError,
  type DatabaseOptions,
  type DatabaseSubscription,
  type Queryable,
  type QueryOptions,
  type QueryResult,
  type RowStreamOptions,
} from "../../../../api/db.ts";
import { log } from "../../../../base/log.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { PgsqlSettings } from "../../../../settings/model.ts";
import { currentRequest } from "../../core/current-request.ts";
import { cancellationInRequest, signalInRequest } from "../application/abort.ts";
import type { Target } from "./connect.ts";
import { SqlState } from "./driver.ts";
import { Lease } from "./lease.ts";
import { Listener } from "./listener.ts";
import { Pool } from "./pool.ts";
import { resultOf, statementOf } from "./statement.ts";

export class PooledDatabase implements Database {
  readonly #pool: Pool;
  readonly #listener: Listener;
  readonly #name: string;
  #hasWarned = false;

  constructor(target: Target, settings: PgsqlSettings) {
    this.#name = target.name;
    this.#pool = new Pool(target, settings);
    this.#listener = new Listener(target);
  }

  async query<R>(sql: string, params: readonly unknown[] = [], options: QueryOptions = {}): Promise<QueryResult<R>> {
    const statement = statementOf(sql, params, options.prepare);
    const signal = cancellationInRequest(options);
    const session = await this.#pool.acquire(signal);
    try {
      const result = await session.run(statement, signal);
      if (!session.isInTransaction) return resultOf(result);
      throw new DatabaseError(
        SqlState.openTransaction,
        "the query left a transaction open, which is rolled back; use transaction() or connect()",
      );
    } finally {
      const cleaning = this.#pool.release(session);
      // A caller that has aborted does not wait for the clean-up.
      if (cleaning && session.isUsable && !signal?.aborted) await cleaning;
    }
  }

  async *stream<R>(sql: string, params?: readonly unknown[], options: RowStreamOptions = {}): AsyncGenerator<R> {
    await using lease = await Lease.take(this.#pool, cancellationInRequest(options));
    // Outside a transaction, the server would compute every row before it gave the first.
    await lease.query("begin");
    yield* lease.stream<R>(sql, params, { batchSize: options.batchSize });
    await lease.query("commit");
  }

  async transaction<T>(work: (transaction: Queryable) => T | Promise<T>, options: DatabaseOptions = {}): Promise<T> {
    await using lease = await Lease.take(this.#pool, cancellationInRequest(options));
    return await lease.transaction(work);
  }

  async connect(options: DatabaseOptions = {}): Promise<DatabaseConnection> {
    const exchange = currentRequest.get();
    const owner = options.detached || exchange?.isFinished ? undefined : exchange;
    const lease = await Lease.take(this.#pool, cancellationInRequest(options), true);
    owner?.onFinish(() => lease.release());
    if (lease.isPooled && !this.#hasWarned) {
      this.#hasWarned = true;
      log.warn(
        `the database ${quoted(this.#name)} is behind a pooler; unless that is in session mode, ` +
          "connect() keeps no setting, lock or temporary table from one transaction to the next",
      );
    }
    return lease;
  }

  async listen(channel: string, options: DatabaseOptions = {}): Promise<DatabaseSubscription> {
    return await this.#listener.subscribe(channel, signalInRequest(options));
  }
}
