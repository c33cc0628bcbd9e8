import type { Policy } from "../sandbox/policy.ts";
import type { Destination } from "../settings/model.ts";

/** The uplink connects to the front's port, and to a name server to find it. It writes only in the store. */
export function uplinkPolicy(front: Destination, store: string, secrets: string[]): Policy {
  return {
    rules: [],
    promises: ["stdio", "rpath"],
    paths: [{ path: store, access: "rw" }],
    secrets,
    destinations: [front],
    tracing: false,
    dumpable: false,
  };
}
