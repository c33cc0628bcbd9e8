import type { Dispatcher } from "../../../ipc/messages.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { Child } from "../child.ts";
import { Egress } from "./egress.ts";

const STALL_TIMEOUT = 30_000;

/** Launches one of Redoubt's own programs, and for as long as that lives, the egress process that its plan asks for. */
export function launchClient(name: string, entry: string, plan: Plan, dispatcher: Dispatcher): Child {
  const egress = new Egress(plan, STALL_TIMEOUT, `for ${name}`);
  const child = egress.serve({ entry, environment: {} }, (program) => new Child(name, program, plan, dispatcher));
  // It logs a failure itself, and tries again.
  egress.start().catch(() => {});
  child.ended.then(() => egress.stop());
  return child;
}
