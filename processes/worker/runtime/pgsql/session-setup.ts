// What a new session asks of its server, and the settings that it starts with.
import { DatabaseError } from "../../../../api/db.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { Target } from "./connect.ts";
import { driver, SqlState } from "./driver.ts";

export const SERVER_FACTS = `select pg_catalog.pg_backend_pid() as pid, pg_catalog.pg_is_in_recovery() as standby,
  pg_catalog.current_setting('transaction_read_only') = 'on' as "readOnly",
  pg_catalog.current_setting('extra_float_digits')::int as "floatDigits"`;

export interface ServerFacts {
  pid: number;
  standby: boolean;
  readOnly: boolean;
  floatDigits: number;
}

/** Like DISCARD ALL, but keeps prepared statements. */
const RESET = `close all; set session authorization default; reset all; unlisten *;
  select pg_advisory_unlock_all(); discard temp; discard sequences`;

export function requireSessionKind({ name, sessionKind: { kind, source } }: Target, facts?: ServerFacts): void {
  const fits = {
    any: true,
    "prefer-standby": true,
    primary: facts?.standby === false,
    standby: facts?.standby === true,
    "read-write": facts?.readOnly === false,
    "read-only": facts?.readOnly === true,
  };
  if (fits[kind]) return;
  throw new DatabaseError(
    SqlState.cannotConnect,
    `the database ${quoted(name)} is not ${kind}, which ${source} asks for`,
  );
}

/** Behind a pooler, a setting that it does not carry from one transaction to the next would reach other clients. */
export function settingsFor({ settings }: Target, isPooled: boolean): string[] {
  const kept = Object.entries(settings).filter(([name]) => !isPooled || name !== "geqo");
  return kept.map(([name, value]) => `set ${name} = ${driver().escapeLiteral(value)}`);
}

/** A pooler applies the start-up parameters with SET, so there RESET undoes them too. */
export function resetFor(target: Target, isPooled: boolean): string {
  const startUp = isPooled ? [`set application_name = ${driver().escapeLiteral(target.applicationName)}`] : [];
  return [RESET, ...startUp, ...settingsFor(target, isPooled)].join("; ");
}
