// How each name that has `acme yes` is proved. Keymgr and the acme process must agree on it.
import type { AcmeSettings, ChallengeType, Settings } from "./model.ts";

export function isWildcard(name: string): boolean {
  return name.startsWith("*.");
}

export function challengeOf(name: string, settings: AcmeSettings): ChallengeType {
  return isWildcard(name) ? "dns-01" : settings.challenge;
}

/** RFC 8555 §8.4: where the CA looks for a dns-01 proof. A wildcard shares it with the name that it is under. */
export function challengeRecordOf(name: string): string {
  return `_acme-challenge.${isWildcard(name) ? name.slice(2) : name}`;
}

/** For each name whose challenge record is a CNAME, where that leads. */
export function dnsAliasesOf({ acme, domains }: Settings): Record<string, string> {
  const delegated = domains.filter((domain) => domain.acme && challengeOf(domain.pattern, acme) === "dns-01");
  // Of two domains with one name, one that has an alias of its own decides.
  const entries = [
    ...delegated.map(({ pattern }) => [pattern, acme.dnsAlias]),
    ...delegated.map(({ pattern, acmeDnsAlias }) => [pattern, acmeDnsAlias]),
  ];
  return Object.fromEntries(entries.filter(([, alias]) => alias !== undefined));
}

/** The one record that is written to prove the name. */
export function updatedRecordOf(name: string, aliases: Record<string, string>): string {
  return (Object.hasOwn(aliases, name) && aliases[name]) || challengeRecordOf(name);
}
