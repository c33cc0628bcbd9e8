import type { Policy } from "../sandbox/policy.ts";
import { socketPairs } from "../sandbox/promises.ts";

/** Egress may connect where its clients' lines say, and to a name server. It is given no files. */
export function egressPolicy({ peers = [], secrets, hidden, isLearning }: Policy): Policy {
  return {
    rules: socketPairs,
    promises: isLearning ? ["stdio", "rpath", "inet", "dns", "unix"] : ["stdio", "rpath"],
    paths: [],
    secrets,
    hidden,
    destinations: peers,
    tracing: false,
    dumpable: false,
  };
}
