import type { Policy } from "../sandbox/policy.ts";
import { SettingsError } from "../settings/errors.ts";
import type { SecretSettings, Settings } from "../settings/model.ts";

/** Adds the hosts of the secrets to the peers of a policy that has been through `throughEgress`. */
export function withSecrets(policy: Policy, secrets: SecretSettings, { proxy, cluster }: Settings): Policy {
  const [first] = secrets.entries;
  // A front runs no application code, and need not have the files.
  if (!first || cluster?.role === "front") return policy;
  const { peers, opensNetwork } = policy;
  if (!peers) {
    const problem = `with ${opensNetwork}, connections pass egress by, so it could not fill the secret in`;
    throw new SettingsError(first.at, `secret ${first.name}: ${problem}; list the hosts with outbound instead`);
  }
  return {
    ...policy,
    peers: [...peers, ...secrets.entries.flatMap(({ hosts }) => hosts)],
    heldSecrets: { ...secrets, plainPeers: peers, trusted: proxy.trusted, isFromFront: cluster?.role === "minion" },
  };
}
