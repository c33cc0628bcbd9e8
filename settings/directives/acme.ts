import { isIP } from "node:net";
import { challengeOf, isWildcard } from "../acme-names.ts";
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted, SettingsError } from "../errors.ts";
import type { Settings } from "../model.ts";
import { tlsDomains } from "../queries.ts";
import { acmeDnsDirectives, checkAcmeDns } from "./acme-dns.ts";

const LABEL = /^(?!-)[a-z0-9-]{1,63}(?<!-)$/;
const MAX_NAME = 253;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

export const acmeDirectives: Directive[] = [
  ...directivesIn("global", {
    acme_provider: setting(
      ["acme", "provider"],
      "URL",
      readProvider,
      "The directory of the ACME certificate authority.",
    ),
    acme_email: setting(["acme", "email"], "ADDRESS", readEmail, "The contact address of the ACME account."),
    acme_ca: setting(
      ["acme", "ca"],
      "FILE",
      (args) => args.path(),
      "The roots that the provider's own HTTPS certificate is verified against, in place of the public ones.",
    ),
    acme_challenge: setting(
      ["acme", "challenge"],
      "tls-alpn-01|http-01|dns-01",
      (args) => args.choice(["tls-alpn-01", "http-01", "dns-01"]),
      "How control of a name is proved: in a handshake on port 443, by a request on port 80, or in DNS.",
    ),
    acme_profile: setting(
      ["acme", "profile"],
      "NAME",
      (args) => args.word(),
      "Which of the provider's kinds of certificate is ordered.",
    ),
    acme_key_type: setting(
      ["acme", "keyType"],
      "p256|rsa",
      (args) => args.choice(["p256", "rsa"]),
      "The kind of key that each new certificate gets.",
    ),
    acme_external_account: setting(
      ["acme", "externalAccount"],
      "KEY_ID FILE",
      (args) => ({ keyId: args.word(), secretFile: args.path() }),
      "Binds the ACME account to one that you have with the provider. FILE holds the secret, which only keymgr reads.",
    ),
  }),
  ...acmeDnsDirectives,
  ...directivesIn("domain", {
    acme: {
      usage: "yes|no",
      summary: "Gets and renews the certificate by ACME, and agrees to the provider's terms. Overrides certfile.",
      apply(args, domain, { settings }) {
        domain.acme = args.flag();
        // The block's further names follow its first.
        for (const { pattern } of settings.domains.slice(settings.domains.lastIndexOf(domain))) {
          const problem = domain.acme && problemWith(pattern);
          if (problem) args.fail(`${quoted(pattern)} ${problem}`);
        }
      },
    },
  }),
];

export function checkAcme(settings: Settings): void {
  checkAcmeDns(settings);
  const secure = new Set(tlsDomains(settings).map(({ pattern }) => pattern));
  const stranded = settings.domains.find(
    ({ acme, pattern }) => acme && challengeOf(pattern, settings.acme) === "tls-alpn-01" && !secure.has(pattern),
  );
  if (stranded) {
    throw new SettingsError(
      stranded.at,
      `domain ${quoted(stranded.pattern)} has acme, but its server has no TLS to answer tls-alpn-01 with; add "acme_challenge http-01"`,
    );
  }
}

/** A name that passes is also safe as the name of a directory. */
function problemWith(name: string): string | undefined {
  if (isIP(name)) {
    return "is an IP address, and certificates are ordered for DNS names only; use a name, or certfile";
  }
  const host = isWildcard(name) ? name.slice(2) : name;
  if (/[*?[]/.test(host)) {
    return `is a wildcard that no certificate can express; write "*." and then a name, or use certfile`;
  }
  if (name.length <= MAX_NAME && host.split(".").every((label) => LABEL.test(label))) return undefined;
  return `is not a host name: it takes up to ${MAX_NAME} characters, in labels of up to 63 letters, digits and inner hyphens`;
}

function readProvider(args: Arguments): string {
  const word = args.word();
  const url = URL.parse(word);
  const isPrivate = url?.protocol === "https:" || (url?.protocol === "http:" && LOOPBACK.test(url.hostname));
  if (!url || !isPrivate) args.fail(`${quoted(word)} is not an https:// URL`);
  if (url.username || url.password) args.fail("the URL cannot hold a user name or a password");
  return url.href;
}

function readEmail(args: Arguments): string {
  const word = args.word();
  return /^[^\s@:,?<>]+@[^\s@:,?<>]+$/.test(word) ? word : args.fail(`${quoted(word)} is not one e-mail address`);
}
