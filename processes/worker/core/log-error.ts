import { inspect } from "node:util";
import { messageOf } from "../../../base/errors.ts";
import { type LogFields, log } from "../../../base/log.ts";
import { shortened } from "../../../ipc/parent-link.ts";
import { withoutLoanPrefix } from "../runtime/application/borrowed-files.ts";

/** Logs an error with its stack and its causes. */
export function logError(context: string, error: unknown, fields: LogFields = {}): void {
  const stack = error instanceof Error ? shortened(withoutLoanPrefix(inspect(error))) : undefined;
  log.error(`${context}: ${withoutLoanPrefix(messageOf(error))}`, { ...fields, stack });
}
