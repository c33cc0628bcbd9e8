// The parent confines a child before that child runs, so it reads each policy through this table.
import { acmePolicy } from "../processes/acme/policy.ts";
import { keymgrPolicy } from "../processes/keymgr/policy.ts";
import { workerPolicy } from "../processes/worker/policy.ts";
import type { Role, Settings } from "../settings/model.ts";
import type { Policy } from "./policy.ts";

export const policies: Record<Role, (settings: Settings) => Policy> = {
  worker: workerPolicy,
  keymgr: keymgrPolicy,
  acme: acmePolicy,
};
