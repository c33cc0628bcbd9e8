// What the message tables are built from.

import * as v from "valibot";
import { logLevels } from "../base/log.ts";

export const nothing = v.optional(v.never());
export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));

/** For bodies that only the parent sends: its children have no choice but to trust it. */
export function fromParent<T>(): v.GenericSchema<T> {
  return v.custom<T>(() => true);
}

export const logLine = v.object({
  level: v.picklist(logLevels),
  message: v.string(),
  fields: v.record(v.string(), v.unknown()),
});

/** A certificate chain, and the name under which keymgr holds its key. */
export const certificate = v.object({ chain: v.string(), key: v.string() });
