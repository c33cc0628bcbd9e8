import type * as Pg from "pg";
import type { QueryResult } from "../../../../api/db.ts";
import { driver } from "./driver.ts";

const MAX_PARAMETERS = 65_535;

export interface Statement extends Pg.QueryConfig {
  prepare?: boolean;
}

/** Values are converted here, so that one which cannot be never leaves a statement half sent. */
export function statementOf(text: string, params: readonly unknown[], prepare?: boolean): Statement {
  if (typeof text !== "string" || text.includes("\0")) throw new TypeError("SQL must be a string without NUL");
  if (!Array.isArray(params)) throw new TypeError("the parameters of a query must be an array");
  if (params.length > MAX_PARAMETERS) {
    throw new RangeError(`a query takes at most ${MAX_PARAMETERS} parameters, not ${params.length}; pass arrays`);
  }
  return { text, values: params.map(driver().utils.prepareValue), prepare };
}

export function resultOf<R>({ rows, rowCount }: Pg.QueryResult): QueryResult<R> {
  return { rows, rowCount: rowCount ?? rows.length };
}
