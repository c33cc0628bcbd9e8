import { isIP } from "node:net";
import { challengeOf, challengeRecordOf, isWildcard } from "../acme-names.ts";
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted, SettingsError } from "../errors.ts";
import { DNS_PORT, type NameServer, type Settings } from "../model.ts";

const MAX_NAME = 253;
const MAX_TIMEOUT = 3_600_000;
const LABELS = /^[\w-]{1,63}(\.[\w-]{1,63})*$/;

export const acmeDnsDirectives: Directive[] = [
  ...directivesIn("global", {
    acme_dns_server: setting(
      ["acme", "dnsServer"],
      "HOST [PORT]",
      readNameServer,
      "The name server that takes the updates (RFC 2136) for dns-01, by which wildcards are always proved.",
    ),
    acme_dns_key: setting(
      ["acme", "dnsKey"],
      "FILE",
      (args) => args.solePath(),
      "The TSIG key for those updates, as tsig-keygen writes it. Only keymgr reads it.",
    ),
    acme_dns_alias: setting(
      ["acme", "dnsAlias"],
      "NAME",
      readName,
      "The record that is updated in place of each name's _acme-challenge record, which must be a CNAME to it.",
    ),
    acme_dns_check: {
      usage: "HOST [PORT]",
      summary: "A name server that must show a record before the CA is asked to look. Repeatable.",
      byDefault: "those in the zone's NS records",
      apply(args, { acme }) {
        acme.dnsChecks = [...(acme.dnsChecks ?? []), readNameServer(args)];
      },
    },
    acme_dns_timeout: setting(
      ["acme", "dnsTimeout"],
      "TIME",
      (args) => args.duration(1, MAX_TIMEOUT),
      "How long an attempt waits for them.",
    ),
  }),
  ...directivesIn("domain", {
    acme_dns_alias: {
      usage: "NAME",
      summary: "As the global directive, for this domain.",
      apply(args, domain) {
        domain.acmeDnsAlias = readName(args);
      },
    },
  }),
];

export function checkAcmeDns({ acme, domains }: Settings): void {
  const lacking = [acme.dnsServer ? [] : "acme_dns_server", acme.dnsKey ? [] : "acme_dns_key"].flat().join(" and ");
  for (const { pattern, at } of domains.filter((domain) => domain.acme)) {
    if (challengeOf(pattern, acme) !== "dns-01") continue;
    const fail = (problem: string): never => {
      throw new SettingsError(at, `domain ${quoted(pattern)} ${problem}`);
    };
    const need = isWildcard(pattern) ? "is a wildcard, which only a dns-01 challenge can prove" : "is proved by dns-01";
    if (lacking) fail(`${need}; add ${lacking}`);
    if (challengeRecordOf(pattern).length > MAX_NAME) fail("is too long to have an _acme-challenge record");
  }
}

function readName(args: Arguments): string {
  const word = args.word();
  const name = word.toLowerCase().replace(/\.$/, "");
  return name.length <= MAX_NAME && LABELS.test(name) ? name : args.fail(`${quoted(word)} is not a DNS name`);
}

function readNameServer(args: Arguments): NameServer {
  const host = isIP(args.next.replace(/^\[|\]$/g, "")) ? args.word().replace(/^\[|\]$/g, "") : readName(args);
  return { host, port: args.more ? args.integer(1, 65_535) : DNS_PORT };
}
