import { workerPolicy } from "../../policies/worker.ts";
import { reachWithoutEgress } from "../../sandbox/policy.ts";
import type { Settings } from "../../settings/model.ts";

/** Says what the workers' peers leave open for want of `outbound_strict`, if anything. */
export function openWithoutStrict(settings: Settings): string | undefined {
  if (settings.outbound.isStrict) return undefined;
  const reach = reachWithoutEgress(workerPolicy(settings));
  return reach && `code in the workers can reach ${reach}; to hold it to the listed peers, add: outbound_strict yes`;
}
