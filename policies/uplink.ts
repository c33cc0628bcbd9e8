import type { Policy } from "../sandbox/policy.ts";
import type { Destination } from "../settings/model.ts";

/** The uplink connects to its fronts' ports, and to a name server to find them. It writes only in the store. */
export function uplinkPolicy(fronts: Destination[], store: string, secrets: string[]): Policy {
  return {
    rules: [],
    promises: ["stdio", "rpath"],
    paths: [{ path: store, access: "rw" }],
    secrets,
    destinations: fronts,
    tracing: false,
    dumpable: false,
  };
}
