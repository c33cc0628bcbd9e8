import type * as Pg from "pg";
import { DatabaseError } from "../../../../api/db.ts";
import { codeOf, messageOf } from "../../../../base/errors.ts";
import { lazy } from "../../../../base/lazy.ts";
import { libraries } from "../application/libraries.ts";

// What pg has, and its typings leave out.
declare module "pg" {
  interface Client {
    processID: number;
    secretKey: number;
  }
  interface Connection {
    connect(portOrPath: number | string, host?: string): void;
    requestSsl(): void;
    cancel(processId: number, secretKey: number): void;
  }
  interface QueryConfig {
    queryMode?: "extended";
  }
}

type Driver = typeof Pg & { utils: { prepareValue(value: unknown): string | Buffer | null } };

/** The SQLSTATEs that are raised or acted on here. */
export const SqlState = {
  cannotConnect: "08001",
  connectionLost: "08006",
  unsupported: "0A000",
  unreadable: "22000",
  openTransaction: "25001",
  failedTransaction: "25P02",
  notAuthorized: "28000",
  wrongPassword: "28P01",
  tooManyConnections: "53300",
};

export const driver: () => Driver = lazy(() => libraries.load<Driver>("pg"));

/** Passes on an error that the server sent, and describes any other as a failure of `step`. */
export function databaseError(error: unknown, code: string, step: string): DatabaseError {
  if (error instanceof DatabaseError) return error;
  if (!(error instanceof driver().DatabaseError)) {
    // Failing at each of a host's addresses gives an error with no message.
    return new DatabaseError(code, `${step}: ${messageOf(error) || codeOf(error)}`, { cause: error });
  }
  const { detail, hint, position, schema, table, column, constraint } = error;
  const fields = { detail, hint, position: position && Number(position), schema, table, column, constraint };
  const given = Object.entries(fields).filter(([, value]) => value !== undefined);
  return Object.assign(new DatabaseError(error.code ?? code, error.message), Object.fromEntries(given));
}
