import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, type Row } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { Domain } from "../model.ts";
import { HOST_PLACEHOLDER, type ProxyHeader, type ProxyOptions } from "../proxy-options.ts";

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const FRAMING =
  /^(?:connection|keep-alive|proxy-connection|transfer-encoding|content-length|te|trailer|upgrade|expect)$/;
const AUTHORITY = /^(?:[\w.-]+|\[[\da-f:.]+\])(?::\d{1,5})?$/i;
const PROTOCOL = /^[\w.+-]+(?:\/[\w.+-]+)?$/;
/** Each of these carries requests of its own. */
const CARRIES_HTTP = /^(?:h2c?|h3|http|tls)(?:$|[/-])/;
const HEALTH_INTERVAL = 5000;
const MIN_HEALTH_INTERVAL = 100;

/** A value may be a secret, so no error repeats it. */
function readHeader(args: Arguments): ProxyHeader {
  const written = args.word();
  const name = written.replace(/^-/, "").toLowerCase();
  if (!TOKEN.test(name) || /^[+-]/.test(name)) args.misuse(`${quoted(written)} is not a header's name`);
  if (FRAMING.test(name)) args.fail(`${name} belongs to the connection, so only the server sets it`);
  if (written.startsWith("-")) return name === "host" ? args.fail("every request needs a host") : { name };

  const value = args.next === "$host" ? args.identifier() : args.word();
  if (args.more) args.misuse("a value with spaces goes in quotes");
  if (!/^[!-~](?:[ -~]*[!-~])?$/.test(value))
    args.fail("the value must be printable ASCII, with no space at either end");
  if (name === "host" && !AUTHORITY.test(value.replace(HOST_PLACEHOLDER, "host"))) {
    args.fail("a host is a name or an address, and perhaps a port, as in shop.internal:8080");
  }
  return { name, value };
}

function readProtocol(args: Arguments): string {
  const protocol = args.word().toLowerCase();
  if (!PROTOCOL.test(protocol)) args.fail(`${quoted(protocol)} is not a protocol, as an upgrade header names one`);
  if (CARRIES_HTTP.test(protocol))
    args.fail(`${quoted(protocol)} would carry requests past every rule and authentication`);
  return protocol;
}

type OptionRow = Omit<Row<Domain>, "apply"> & { read(args: Arguments, options: ProxyOptions): void };

const rows: Record<string, OptionRow> = {
  proxy_header: {
    usage: "NAME VALUE|-NAME",
    summary: "Sets or removes a request header for upstreams and apps, host included. Repeatable.",
    read(args: Arguments, { headers }: ProxyOptions): void {
      const header = readHeader(args);
      if (headers.some(({ name }) => name === header.name))
        args.fail(`the domain already has a line for ${header.name}`);
      headers.push(header);
    },
  },
  proxy_balance: {
    usage: "turns|least|client",
    summary: "Chooses upstreams in turn, by the fewest requests under way, or by the client's address.",
    byDefault: "turns, and client for an app's instances",
    once: true,
    read(args: Arguments, options: ProxyOptions): void {
      options.balance = args.choice(["turns", "least", "client"]);
    },
  },
  proxy_health: {
    usage: "/PATH [TIME]",
    summary: "Asks each upstream for a path this often, 5s if not given. One that fails gets no requests.",
    once: true,
    read(args: Arguments, options: ProxyOptions): void {
      const target = args.word();
      if (!/^\/[!"$-~]*$/.test(target)) args.misuse(`${quoted(target)} is not a path such as /health, percent-encoded`);
      options.healthCheck = { target, interval: args.more ? args.duration(MIN_HEALTH_INTERVAL) : HEALTH_INTERVAL };
    },
  },
  proxy_upgrade: {
    usage: "PROTOCOL...",
    summary: "Tunnels upgrades to these protocols, as those to WebSocket always are. Repeatable.",
    read(args: Arguments, { upgrades }: ProxyOptions): void {
      upgrades.push(...args.each(() => readProtocol(args)).filter((protocol) => protocol !== "websocket"));
    },
  },
  proxy_http2: {
    usage: "yes|no",
    summary: "Whether https upstreams are offered HTTP/2.",
    byDefault: "they are",
    once: true,
    read(args: Arguments, options: ProxyOptions): void {
      options.http2 = args.flag();
    },
  },
};

function domainRow(directive: string, { read, ...row }: OptionRow): Row<Domain> {
  return {
    ...row,
    isDomainWide: true,
    apply(args: Arguments, domain: Domain): void {
      domain.proxy ??= { at: args.at, directive, headers: [], upgrades: [], http2: true };
      read(args, domain.proxy);
    },
  };
}

export const proxyOptionDirectives: Directive[] = directivesIn(
  "domain",
  Object.fromEntries(Object.entries(rows).map(([name, row]) => [name, domainRow(name, row)])),
);
