import { workerPolicy } from "../../policies/worker.ts";
import { needsDns } from "../../sandbox/policy.ts";
import type { Settings } from "../../settings/model.ts";

const LISTED_PORTS = 8;

/** Says what the workers' peers leave open for want of `outbound_strict`, if anything. */
export function openWithoutStrict(settings: Settings): string | undefined {
  if (settings.outbound.isStrict) return undefined;
  const { destinations } = workerPolicy(settings);
  const ports = [...new Set(destinations.flatMap((each) => ("port" in each ? each.port : [])))].sort((a, b) => a - b);
  const more = ports.length > LISTED_PORTS ? ` and ${ports.length - LISTED_PORTS} more` : "";
  const open = [
    ports.length > 0 && `every host on port ${ports.slice(0, LISTED_PORTS).join(", ")}${more}`,
    destinations.some(needsDns) && "every host by UDP and DNS",
    destinations.some((each) => "socket" in each) && "every Unix socket that their user may open",
  ].filter(Boolean);
  if (open.length === 0) return undefined;
  return `code in the workers can reach ${open.join(", and ")}; to hold it to the listed peers, add: outbound_strict yes`;
}
