import type { Policy } from "../sandbox/policy.ts";
import { secretsOf } from "../sandbox/secrets.ts";
import type { Settings } from "../settings/model.ts";
import { destinationOf } from "../settings/upstream-url.ts";

/** The acme process connects to the CA's port, and to name servers: to find it, and for dns-01. It is given no files. */
export function acmePolicy(settings: Settings): Policy {
  const { provider, dnsServer, dnsChecks = [] } = settings.acme;
  return {
    rules: [],
    promises: ["stdio", "rpath", ...(dnsServer ? (["dns"] as const) : [])],
    paths: [],
    secrets: secretsOf(settings),
    destinations: [destinationOf(new URL(provider)), ...(dnsServer ? [dnsServer, ...dnsChecks] : [])],
    tracing: false,
    dumpable: false,
  };
}
