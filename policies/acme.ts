import type { Policy } from "../sandbox/policy.ts";
import { secretsOf } from "../sandbox/secrets.ts";
import type { Settings } from "../settings/model.ts";
import { destinationOf } from "../settings/upstream-url.ts";

/** The acme process connects to the CA's port, and to a name server to find it. It is given no files. */
export function acmePolicy(settings: Settings): Policy {
  return {
    rules: [],
    promises: ["stdio", "rpath"],
    paths: [],
    secrets: secretsOf(settings),
    destinations: [destinationOf(new URL(settings.acme.provider))],
    tracing: false,
    dumpable: false,
  };
}
