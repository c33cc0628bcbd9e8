// The command line that `serve` and `init` share.
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { messageOf } from "../../base/errors.ts";
import { quoted } from "../../settings/errors.ts";
import { HELP_FLAGS, HelpWanted, UsageError } from "../options.ts";
import { changeDirectory } from "../start-directory.ts";
import { type Target, targetOf } from "./entry.ts";

export const SITE_HELP = `      --port N              the port for HTTPS (default: 8443, or 443 with --domain)
      --http-port N         with --domain, the port that redirects to it (default: 80)
      --host ADDRESS        the address to listen on (default: 127.0.0.1, or all with --domain)
      --domain NAME         serve this name, with a certificate from Let's Encrypt; repeatable
      --data DIR            a directory of the project that the app may write in; repeatable
      --outbound HOST:PORT  a peer that the app may connect to, or unix:PATH; repeatable
      --env NAME=VALUE      a variable for the app, beside those of .env; repeatable
      --node FILE           the Node that runs the app (default: Redoubt's own)
      --acme-provider URL   another certificate authority
      --acme-ca FILE        the root of that authority's own HTTPS certificate`;

export const SITE_OPTIONS = {
  directory: { type: "string", short: "C" },
  port: { type: "string" },
  "http-port": { type: "string" },
  host: { type: "string" },
  domain: { type: "string", multiple: true },
  data: { type: "string", multiple: true },
  outbound: { type: "string", multiple: true },
  env: { type: "string", multiple: true },
  node: { type: "string" },
  "acme-provider": { type: "string" },
  "acme-ca": { type: "string" },
  "no-runas": { type: "boolean", short: "r" },
} as const;

export interface SiteFlags {
  target: Target;
  /** For the application. */
  args: string[];
  port?: string;
  httpPort?: string;
  host?: string;
  domains: string[];
  data: string[];
  /** The words of each `outbound` line. */
  outbound: string[][];
  /** A name without a value stands for this process's. */
  variables: [name: string, value?: string][];
  node?: string;
  acmeProvider?: string;
  acmeCa?: string;
  skipRunas: boolean;
}

export function parseSiteFlags(given: string[]): SiteFlags {
  const end = given.includes("--") ? given.indexOf("--") : given.length;
  const args = given.slice(0, end);
  if (args.some((word) => HELP_FLAGS.includes(word))) throw new HelpWanted();
  const { values, positionals } = parse(args);
  const [target = ".", extra] = positionals;
  if (extra !== undefined) throw new UsageError(`unexpected ${quoted(extra)}; put the app's arguments behind --`);
  const { port, host, node, directory, domain = [], data = [], outbound = [], env = [] } = values;
  if (port !== undefined && !(/^\d+$/.test(port) && Number(port) <= 65_535)) {
    throw new UsageError(`--port: ${quoted(port)} is not a port`);
  }
  const stray = (["http-port", "acme-provider", "acme-ca"] as const).find((name) => values[name] !== undefined);
  if (stray && domain.length === 0) throw new UsageError(`--${stray} goes with --domain`);
  if (host && values["http-port"]) throw new UsageError("with --host only HTTPS is served, so leave out --http-port");
  if (directory !== undefined) changeDirectory(directory);
  return {
    args: given.slice(end + 1),
    port,
    httpPort: values["http-port"],
    host,
    domains: [...new Set(domain)],
    data,
    outbound: outbound.map(peerWords),
    variables: env.map((word) => word.split(/=(.*)/s, 2) as [string, string?]),
    node,
    acmeProvider: values["acme-provider"],
    acmeCa: values["acme-ca"] && resolve(values["acme-ca"]),
    skipRunas: values["no-runas"] === true,
    target: targetOf(target),
  };
}

function parse(args: string[]): ReturnType<typeof parseArgs<{ options: typeof SITE_OPTIONS; allowPositionals: true }>> {
  try {
    return parseArgs({ args, options: SITE_OPTIONS, allowPositionals: true });
  } catch (error) {
    throw new UsageError(`${messageOf(error).replace(/\. To specify a positional.*/s, "; the app's go behind --")}`);
  }
}

function peerWords(peer: string): string[] {
  if (peer.startsWith("unix:/")) return [peer];
  const [, host, port] = /^(\[.*\]|[^:/]+):(\d+(?:-\d+)?)$/.exec(peer) ?? [];
  if (!host || !port) throw new UsageError("--outbound takes a host and a port, as in: --outbound db.internal:5432");
  return [host.replace(/^\[|\]$/g, ""), port];
}
