import { existsSync } from "node:fs";
import type { Policy } from "../sandbox/policy.ts";
import type { Settings } from "../settings/model.ts";
import { keyStoreOf } from "../settings/queries.ts";

/** Keymgr has its store and nothing else. Configured keys reach it as open descriptors. */
export function keymgrPolicy(settings: Settings): Policy {
  const store = keyStoreOf(settings);
  return {
    rules: [],
    promises: ["stdio", "rpath"],
    paths: existsSync(store) ? [{ path: store, access: "rw" }] : [],
    secrets: [],
    destinations: [],
    tracing: false,
    dumpable: false,
  };
}
