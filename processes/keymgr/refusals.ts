import { ThrottledLog } from "../../base/log.ts";

const refusals = new ThrottledLog("refused requests");

/** Logs it here too, because whoever asked may not want it known. */
export function refuse(what: string): never {
  refusals.write(`refused ${what}`);
  throw new Error(`keymgr refused ${what}`);
}
