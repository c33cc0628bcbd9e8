import type { Policy } from "../sandbox/policy.ts";
import { allow } from "../sandbox/rules.ts";

/** The hub accepts on the one socket that it is given. It has no files, and cannot connect. */
export function hubPolicy(secrets: string[]): Policy {
  return {
    rules: allow("listen accept4"),
    promises: ["stdio", "rpath"],
    paths: [],
    secrets,
    destinations: [],
    tracing: false,
    dumpable: false,
  };
}
