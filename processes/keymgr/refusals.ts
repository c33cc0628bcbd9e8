import { ThrottledLog } from "../../base/log.ts";

const refusals = new ThrottledLog("refused requests");

/** Logs the refusal here too, because a compromised peer would not report it. */
export function refuse(what: string): never {
  refusals.write(`refused ${what}`);
  throw new Error(`keymgr refused ${what}`);
}
