import { WorkerBinding } from "./binding.ts";

/** A row, by the names of its columns. */
export type Row = Record<string, unknown>;

export interface QueryResult<R = Row> {
  rows: R[];
  /** How many rows the statement returned or changed. */
  rowCount: number;
}

/** Options that end work early. It then rejects with the signal's reason, and is cancelled on the server. */
export interface DatabaseOptions {
  signal?: AbortSignal;
  /** In milliseconds, the wait for a connection included. Running out is a `TimeoutError`. */
  timeout?: number;
  /** Goes on even if the client of the current request goes away. */
  detached?: boolean;
}

export interface QueryOptions extends DatabaseOptions {
  /** Has each connection parse this statement once, and reuse it from then on. */
  prepare?: boolean;
}

export interface RowStreamOptions extends DatabaseOptions {
  /** How many rows are fetched at a time. The default is 500. */
  batchSize?: number;
}

/** What a database and a single connection to it have in common. */
export interface Queryable {
  /**
   * Runs a statement. `params` take the places of $1, $2 and so on, and are never read as SQL.
   *
   * @example
   * const { rows } = await db("main").query<Note>("select * from note where id = $1", [id]);
   */
  query<R = Row>(sql: string, params?: readonly unknown[], options?: QueryOptions): Promise<QueryResult<R>>;

  /** The rows of a SELECT, fetched no faster than they are consumed. */
  stream<R = Row>(sql: string, params?: readonly unknown[], options?: RowStreamOptions): AsyncIterable<R>;

  /** Commits if `work` returns, and rolls back if it throws. Inside another transaction, it is a savepoint. */
  transaction<T>(work: (transaction: Queryable) => T | Promise<T>, options?: DatabaseOptions): Promise<T>;
}

export interface DatabaseConnection extends Queryable, AsyncDisposable {
  /** Rolls back what is not committed, resets the session, and returns the connection to its pool. */
  release(): Promise<void>;
}

/** `missed` stands for any number of notifications that may have been lost. Read the present state again. */
export type DatabaseNotification = { missed: false; payload: string } | { missed: true; payload?: undefined };

export interface DatabaseSubscription extends AsyncIterable<DatabaseNotification>, Disposable {
  /** Ends the iteration. Leaving a `for await` loop does the same. */
  close(): void;
}

export interface Database extends Queryable {
  /**
   * Takes a connection out of the pool until it is released. Unless `detached`, that happens at the latest
   * when the current request ends.
   *
   * @example
   * await using connection = await db("main").connect();
   */
  connect(options?: DatabaseOptions): Promise<DatabaseConnection>;

  /**
   * Resolves once notifications on `channel` are being received. A lost connection is made again.
   *
   * @example
   * for await (const { payload, missed } of await db("main").listen("notes")) refresh(missed ? "all" : payload);
   */
  listen(channel: string, options?: DatabaseOptions): Promise<DatabaseSubscription>;
}

/** An error from PostgreSQL, or a failure to reach it. */
export class DatabaseError extends Error {
  /** The SQLSTATE, such as "23505" for a duplicate key. Those that start with "08" are about the connection. */
  readonly code: string;
  declare readonly detail?: string;
  declare readonly hint?: string;
  /** Where in the statement the error lies, in characters from 1. */
  declare readonly position?: number;
  declare readonly schema?: string;
  declare readonly table?: string;
  declare readonly column?: string;
  declare readonly constraint?: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.name = "DatabaseError";
    this.code = code;
  }
}

export const databases: WorkerBinding<typeof db> = new WorkerBinding("db()");

/**
 * The database that a `pgsql` directive, or an earlier call with a `conninfo`, gave this name.
 * Nothing connects until it is first used.
 *
 * @param conninfo A postgres:// URL, or libpq's key=value pairs.
 */
export function db(name: string, conninfo?: string): Database {
  return databases.get()(name, conninfo);
}
