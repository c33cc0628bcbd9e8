import { setTimeout as sleep } from "node:timers/promises";
import type { Notification, QueryConfig, QueryResult, DatabaseError as ServerError } from "pg";
import { DatabaseError } from "../../../../api/db.ts";
import { quoted } from "../../../../settings/errors.ts";
import { currentRequest } from "../../core/current-request.ts";
import { type Cancellation, onAbort } from "../application/abort.ts";
import { connect, type Link, type Target } from "./connect.ts";
import { databaseError, SqlState } from "./driver.ts";
import type { Statement } from "./statement.ts";

/** How long a cancelled statement may keep its place in the pool. */
const CANCEL_GRACE = 500;
const CANCEL_INTERVAL = 100;
/** Keeps dynamically built SQL from filling the server's memory. */
const MAX_PREPARED = 500;
/** The server's routines that report, before running a prepared statement, that it has changed or is gone. */
const STALE_STATEMENT = ["RevalidateCachedQuery", "FetchPreparedStatement"];

/** One connection to a server. It runs statements in the order given, and once it has failed it stays failed. */
export class Session {
  onNotification?: (notification: Notification) => void;
  /** Called once, when the socket has been given up. */
  onClose?: (failure: DatabaseError) => void;

  readonly #link: Link;
  readonly #lost: string;
  /** The names of prepared statements, by their text. */
  readonly #prepared = new Map<string, string>();
  #preparedCount = 0;
  #nameCount = 0;
  #unfinished = 0;
  #last: Promise<unknown> = Promise.resolve();
  #settle?: () => void;
  #failure?: DatabaseError;
  #isClosed = false;

  /** A socket outlives the request that happened to need it, and must not keep that request alive. */
  static async open(target: Target): Promise<Session> {
    return new Session(await currentRequest.exit(() => connect(target)), target.name);
  }

  private constructor(link: Link, name: string) {
    this.#link = link;
    this.#lost = `lost the connection to the database ${quoted(name)}`;
    const refuseCopy = (): void =>
      this.close(new DatabaseError(SqlState.unsupported, "COPY from STDIN or to STDOUT is not supported"));
    link.client.connection.on("copyInResponse", refuseCopy).on("copyOutResponse", refuseCopy);
    link.client
      .on("error", (error) => this.close(error))
      .on("drain", () => this.#settle?.())
      .on("notification", (notification) => this.onNotification?.(notification));
  }

  get isUsable(): boolean {
    return this.#failure === undefined;
  }

  /** As of the last statement that finished. */
  get isInTransaction(): boolean {
    return this.#link.client.getTransactionStatus() !== "I";
  }

  get isBusy(): boolean {
    return this.#unfinished > 0;
  }

  /** Resolves when every statement given so far has finished. */
  get finished(): Promise<unknown> {
    return this.#last;
  }

  /** For a savepoint or a cursor. */
  uniqueName(): string {
    return `redoubt_${++this.#nameCount}`;
  }

  /** An abort rejects at once, and cancels the statement if it has been sent. */
  async run(statement: Statement, signal?: Cancellation): Promise<QueryResult> {
    signal?.throwIfAborted();
    const { promise, resolve, reject } = Promise.withResolvers<QueryResult>();
    let isSent = false;
    const listener = onAbort(signal, (reason) => {
      if (isSent) this.#cancel();
      reject(reason);
    });
    const finish = (): void => {
      this.#unfinished--;
      listener?.[Symbol.dispose]();
    };
    const execute = (): Promise<void> | undefined => {
      if (signal?.aborted) return void finish();
      isSent = true;
      return (statement.prepare ? this.#sendPrepared(statement) : this.#send(statement)).then(
        (result) => {
          finish();
          resolve(result);
        },
        (error) => {
          finish();
          reject(databaseError(error, SqlState.unreadable, "cannot read a row"));
        },
      );
    };
    this.#last = this.#unfinished++ > 0 ? this.#last.then(execute) : (execute() as Promise<void>);
    try {
      return await promise;
    } catch (error) {
      // Captured here, the async stack trace includes the application's call.
      if (error instanceof DatabaseError) Error.captureStackTrace(error);
      throw error;
    }
  }

  close(cause?: unknown): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#failure ??= databaseError(cause, SqlState.connectionLost, this.#lost);
    this.#link.client.connection.stream.destroy();
    this.#settle?.();
    this.onClose?.(this.#failure);
  }

  async #sendPrepared(statement: Statement): Promise<QueryResult> {
    const name = this.#prepared.get(statement.text) ?? this.#nameFor(statement.text);
    try {
      return await this.#send({ ...statement, name });
    } catch (error) {
      if (!STALE_STATEMENT.includes((error as ServerError).routine ?? "")) throw error;
      this.#prepared.delete(statement.text);
      if (this.isInTransaction) throw error;
      return await this.#send(statement);
    }
  }

  #nameFor(text: string): string | undefined {
    if (this.#preparedCount === MAX_PREPARED) return undefined;
    const name = `redoubt_${++this.#preparedCount}`;
    this.#prepared.set(text, name);
    return name;
  }

  /** pg reports an error before the server has said what became of the transaction, so this waits for that too. */
  async #send(query: QueryConfig): Promise<QueryResult> {
    if (this.#failure) throw this.#failure;
    let error: Error | undefined;
    let results: QueryResult | QueryResult[] | undefined;
    await new Promise<void>((resolve) => {
      this.#settle = resolve;
      const { client } = this.#link;
      const keep = (failure: Error, answer: QueryResult): void => {
        if (this.#isClosed) return;
        error = failure;
        results = answer;
      };
      // pg copies a configuration object slowly, so plain arguments are used where they suffice.
      if (query.name || query.queryMode) client.query(query, keep);
      else client.query(query.text, query.values ?? [], keep);
    });
    this.#settle = undefined;
    if (this.#failure) this.close();
    if (results) return Array.isArray(results) ? (results.at(-1) as QueryResult) : results;
    throw error ?? this.#failure;
  }

  /**
   * Nothing tells when a cancel request has taken effect, so the session is never used again. One that overtakes
   * its statement is ignored, so it is repeated until the statement ends or the server seems to be gone.
   */
  async #cancel(): Promise<void> {
    this.#failure ??= new DatabaseError(SqlState.connectionLost, `${this.#lost}: a statement on it was cancelled`);
    if (!this.#settle) return this.close();
    setTimeout(() => this.close(), CANCEL_GRACE);
    while (!this.#isClosed) {
      await this.#link.cancel();
      await sleep(CANCEL_INTERVAL);
    }
  }
}
