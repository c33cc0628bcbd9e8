import { isIP } from "node:net";
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, type Row } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { SecretHost, SecretSettings } from "../model.ts";
import { declare, VARIABLE_NAME } from "../names.ts";

/** They frame or route a request, or hosts keep them as a matter of course. */
const NEVER_CREDENTIALS =
  /^(host|connection|keep-alive|upgrade|te|trailer|transfer-encoding|expect|range|proxy-.*|content-.*|accept(-.*)?|user-agent|referer|origin)$/;

function readHost(args: Arguments): SecretHost {
  const written = args.word();
  if (written.includes("*"))
    args.fail(`${quoted(written)} could be anybody's host; name each host that gets the secret`);
  if (/^\d+$/.test(written)) args.misuse("a port other than 443 goes behind its host, as in api.example.com:8443");
  if (written.includes("/")) args.misuse("write each host alone, without https:// or a path");
  const url = /[?#@\\]/.test(written) ? null : URL.parse(`https://${isIP(written) === 6 ? `[${written}]` : written}`);
  const host = url?.hostname.replace(/^\[|\]$|\.$/g, "") ?? "";
  if (!url || url.port === "0" || !(isIP(host) || /^[\w-]+(\.[\w-]+)*$/.test(host))) {
    return args.fail(`${quoted(written)} is not a host name or an address, with or without :PORT`);
  }
  return { host, port: Number(url.port || 443) };
}

function rowsFor(holder: string): Record<string, Row<{ secrets: SecretSettings }>> {
  return {
    secret: {
      usage: "NAME FILE HOST[:PORT]...",
      summary: `Gives ${holder} a placeholder in the variable NAME. In credentials for these HTTPS hosts, the file's content takes its place. Repeatable.`,
      apply(args, { secrets }, reader): void {
        // What follows "=" may be the value, so it is not shown.
        const name = args.word();
        if (name.includes("=")) args.misuse("the name stands alone, and the value goes in a file");
        if (!VARIABLE_NAME.test(name)) args.fail(`${quoted(name)} cannot name a variable`);
        const { path } = args.path();
        declare(secrets.entries, "the secret", { at: args.at, name, path, hosts: args.each(() => readHost(args)) });
        // Only egress can fill it in.
        if (secrets === reader.settings.secrets) reader.afterwards(() => (reader.settings.outbound.isStrict = true));
      },
    },
    secret_header: {
      usage: "NAME",
      summary: `Adds a header in which the secrets of ${holder} are filled in. Repeatable.`,
      apply(args, { secrets }, reader): void {
        const name = args.word().toLowerCase();
        if (!/^[\w.-]+$/.test(name)) args.fail(`${quoted(name)} cannot name a header`);
        if (NEVER_CREDENTIALS.test(name)) args.fail(`${quoted(name)} is not a header for credentials`);
        secrets.headers.push(name);
        reader.afterwards(() => {
          if (secrets.entries.length === 0) args.fail(`has no effect here; write it in the same block as its "secret"`);
        });
      },
    },
  };
}

export const secretDirectives: Directive[] = [
  ...directivesIn("global", rowsFor("the workers")),
  ...directivesIn("app", rowsFor("the app")),
];
