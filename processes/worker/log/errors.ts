import { inspect } from "node:util";
import { messageOf } from "../../../ipc/errors.ts";
import { type LogFields, log } from "../../../ipc/log.ts";
import { shortened } from "../../../ipc/parent-link.ts";
import { withoutLoanPrefix } from "../application/borrowed-files.ts";

/** Logs an error with its stack and its causes. */
export function logError(context: string, error: unknown, fields: LogFields = {}): void {
  const stack = error instanceof Error ? shortened(withoutLoanPrefix(inspect(error))) : undefined;
  log.error(`${context}: ${withoutLoanPrefix(messageOf(error))}`, { ...fields, stack });
}
