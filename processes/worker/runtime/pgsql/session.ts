import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Notification, QueryConfig, QueryResult, DatabaseError as ServerError } from "pg";
import { DatabaseError } from "../../../../api/db.ts";
import { quoted } from "../../../../settings/errors.ts";
import { currentRequest } from "../../core/current-request.ts";
import { type Cancellation, onAbort } from "../application/abort.ts";
import { connect, type Link, type Target } from "./connect.ts";
import { databaseError, SqlState } from "./driver.ts";
import type { Correction } from "./formats.ts";
import { requireSessionKind, SERVER_FACTS, type ServerFacts, settingsFor } from "./session-setup.ts";
import type { Statement } from "./statement.ts";

/** How long a cancelled statement may keep its place in the pool. */
const CANCEL_GRACE = 500;
const CANCEL_INTERVAL = 100;
/** Keeps dynamically built SQL from filling the server's memory. */
const MAX_PREPARED = 500;
/** The server's routines that report, before running a prepared statement, that it has changed or is gone. */
const STALE_STATEMENT = ["RevalidateCachedQuery", "FetchPreparedStatement"];

/** For a statement, a cursor or a savepoint. It is random, since a pooler lets other clients use the same session. */
export function uniqueName(): string {
  return `redoubt_${randomUUID().replaceAll("-", "")}`;
}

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
  #isPooled = true;
  #unfinished = 0;
  #last: Promise<unknown> = Promise.resolve();
  #settle?: () => void;
  #failure?: DatabaseError;
  #isClosed = false;

  /** A socket outlives the request that happened to need it, and must not keep that request alive. */
  static async open(target: Target): Promise<Session> {
    const session = new Session(await currentRequest.exit(() => connect(target)), target.name);
    const problem = `cannot connect to the database ${quoted(target.name)}: timeout expired`;
    const giveUp = (): void => session.close(new DatabaseError(SqlState.cannotConnect, problem));
    using _timer = target.connectTimeout > 0 ? setTimeout(giveUp, target.connectTimeout) : undefined;
    try {
      await session.#setUp(target);
      return session;
    } catch (error) {
      session.close(error);
      throw error;
    }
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

  /** Whether a pooler stands between. If so, each transaction may run on another of the server's sessions. */
  get isPooled(): boolean {
    return this.#isPooled;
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
      return this.#execute(statement).then(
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

  async #setUp(target: Target): Promise<void> {
    // What only speaks the protocol, such as a pooler's console, may know no such query.
    const facts: ServerFacts | undefined = await this.#send({ text: SERVER_FACTS }).then(
      ({ rows }) => rows[0],
      (error) => {
        if (!this.isUsable) throw databaseError(error, SqlState.connectionLost, this.#lost);
      },
    );
    requireSessionKind(target, facts);
    if (!facts) return;
    // A pooler makes up the process id that it gives its client.
    this.#isPooled = facts.pid !== this.#link.client.processID;
    this.#link.formats.startWith(facts.floatDigits);
    const settings = settingsFor(target, this.#isPooled);
    if (settings.length > 0) await this.run({ text: settings.join("; ") });
  }

  #execute(statement: Statement): Promise<QueryResult> {
    const { client, formats } = this.#link;
    const correction = formats.correctionFor(statement.text, client.getTransactionStatus(), this.#isPooled);
    return correction ? this.#sendCorrected(statement, correction) : this.#sendAsAsked(statement);
  }

  async #sendCorrected(statement: Statement, { before, commits }: Correction): Promise<QueryResult> {
    await this.#send({ text: before });
    try {
      return await this.#sendAsAsked(statement);
    } finally {
      // After a failure, this rolls back.
      if (commits && this.isUsable) await this.#send({ text: "commit" });
    }
  }

  /** Behind a pooler, a prepared statement may be gone by the next transaction, which its absence would then abort. */
  #sendAsAsked(statement: Statement): Promise<QueryResult> {
    if (!statement.prepare) return this.#send(statement);
    return this.#isPooled ? this.#send({ ...statement, queryMode: "extended" }) : this.#sendPrepared(statement);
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
    this.#preparedCount++;
    const name = uniqueName();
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
    const result = Array.isArray(results) ? results.at(-1) : results;
    if (!result) throw error ?? this.#failure;
    if (this.#link.formats.hasUtf8 || result.rows.length === 0) return result;
    throw new Error("it is not in UTF-8; change client_encoding in a query of its own");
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
