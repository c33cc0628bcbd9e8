import type { Policy } from "../../sandbox/policy.ts";
import { secretsOf } from "../../sandbox/secrets.ts";
import type { Settings } from "../../settings/model.ts";

/** The acme process connects to the CA's port, and to a name server to find it. It is given no files. */
export function acmePolicy(settings: Settings): Policy {
  const { hostname, port, protocol } = new URL(settings.acme.provider);
  return {
    rules: [],
    promises: ["stdio", "rpath"],
    paths: [],
    secrets: secretsOf(settings),
    destinations: [{ host: hostname.replace(/^\[|\]$/g, ""), port: Number(port || (protocol === "http:" ? 80 : 443)) }],
    tracing: false,
    dumpable: false,
  };
}
