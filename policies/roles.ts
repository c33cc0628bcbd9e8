import type { Policy } from "../sandbox/policy.ts";
import type { Role, Settings } from "../settings/model.ts";
import { acmePolicy } from "./acme.ts";
import { keymgrPolicy } from "./keymgr.ts";
import { workerPolicy } from "./worker.ts";

/** The policy of each kind of process that a `privsep` block can name. */
export const policies: Record<Role, (settings: Settings) => Policy> = {
  worker: workerPolicy,
  keymgr: keymgrPolicy,
  acme: acmePolicy,
};
