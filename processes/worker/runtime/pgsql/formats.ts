// Keeps a session's output in the formats that rows can be read from exactly: ISO dates, UTF-8, and every digit of a
// float. They are set with SQL, because a pooler refuses most start-up parameters, and because a DateStyle among those
// would also replace the database's order of day and month.
import type { Connection } from "pg";

const ALL_DIGITS = "extra_float_digits = 3";
/** Statements that can return rows, and that can run inside a transaction. */
const RETURNS_ROWS =
  /^(?:[\s(]|--.*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(?:select|with|values|table|fetch|insert|update|delete|merge)\b/i;
const CONTROLS_TRANSACTIONS = /;\s*(?:begin|start|commit|end|rollback|abort)\b/i;

export interface Correction {
  /** What to run ahead of the statement. */
  before: string;
  /** Whether that opens a transaction, which must be committed after the statement. */
  commits: boolean;
}

export class Formats {
  #hasIsoDates = true;
  #hasUtf8 = true;
  #roundsByDefault = false;
  /** The server reports changes to the other two settings, but not to this one. */
  #mayRound = false;

  /** Call before the connection is made. */
  constructor(connection: Connection) {
    connection.on("parameterStatus", ({ parameterName, parameterValue }) => {
      if (parameterName === "DateStyle") this.#hasIsoDates = /^ISO/i.test(parameterValue);
      if (parameterName === "client_encoding") this.#hasUtf8 = /^(UTF-?8|UNICODE)$/i.test(parameterValue);
    });
  }

  get hasUtf8(): boolean {
    return this.#hasUtf8;
  }

  /** Takes the session's own extra_float_digits. */
  startWith(floatDigits: number): void {
    this.#roundsByDefault = floatDigits < 1;
    this.#mayRound = this.#roundsByDefault;
  }

  /** Call for each statement, just before it is sent. `status` is that of the transaction, as the server gives it. */
  correctionFor(text: string, status: string | null, isPooled: boolean): Correction | undefined {
    const correction =
      this.#hasIsoDates && this.#hasUtf8 && !this.#mayRound ? undefined : this.#correct(text, status, isPooled);
    if (/extra_float_digits/i.test(text) || (this.#roundsByDefault && /\b(reset|discard)\b/i.test(text))) {
      this.#mayRound = true;
    }
    return correction;
  }

  #correct(text: string, status: string | null, isPooled: boolean): Correction | undefined {
    // A failed transaction takes nothing but its end.
    if (status === "E") return undefined;
    const isIdle = status === "I";
    // A pooler carries these two over to whichever connection to the server it picks.
    const settings = [
      ...(this.#hasIsoDates ? [] : ["datestyle = ISO"]),
      ...(this.#hasUtf8 ? [] : ["client_encoding = UTF8"]),
    ];
    const commands = settings.map((setting) => `set ${isIdle ? "" : "local "}${setting}`);
    const needsDigits = this.#mayRound && RETURNS_ROWS.test(text);
    if (needsDigits && !isIdle) commands.push(`set local ${ALL_DIGITS}`);
    if (needsDigits && isIdle && !isPooled) {
      commands.push(`set ${ALL_DIGITS}`);
      this.#mayRound = false;
    }
    // It does not carry this one, which therefore holds only within a transaction.
    const commits = needsDigits && isIdle && isPooled && !CONTROLS_TRANSACTIONS.test(text);
    if (commits) commands.push("begin", `set local ${ALL_DIGITS}`);
    return commands.length > 0 ? { before: commands.join("; "), commits } : undefined;
  }
}
