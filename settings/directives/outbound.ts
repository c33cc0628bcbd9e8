import { isIP, isIPv6 } from "node:net";
import { resolve } from "node:path";
import { type Arguments, MAX_TIMEOUT } from "../arguments.ts";
import { type Row, setting } from "../directive.ts";
import { quoted, SettingsError } from "../errors.ts";
import type { Destination, Settings } from "../model.ts";

/** Each port is a Landlock rule. */
const MAX_PORTS_IN_RANGE = 1024;

export function readDestinations(args: Arguments): Destination[] {
  const written = args.word();
  if (written.startsWith("unix:")) {
    const socket = written.slice("unix:".length);
    return socket.startsWith("/") ? [{ socket: resolve(socket) }] : args.misuse("the socket's path must be absolute");
  }
  const host = readRange(args, written) ?? readWildcard(args, written) ?? readHost(args, written);
  return args.each(() => readPorts(args).map((port) => ({ host, port }))).flat();
}

/** In the form that it has in a parsed URL. */
function readHost(args: Arguments, written: string): string {
  const literal = isIPv6(written) ? `[${written}]` : written;
  if (/\/|:\d+$/.test(literal)) args.misuse("write the host alone, then a space and the port");
  const hostname = /[*?#@\\]/.test(literal) ? undefined : URL.parse(`http://${literal}`)?.hostname;
  return hostname?.replace(/^\[|\]$/g, "") || args.fail(`${quoted(written)} is not a host name or an address`);
}

function readRange(args: Arguments, written: string): string | undefined {
  const [, address = "", bits] = /^([^/]+)\/(\d+)$/.exec(written) ?? [];
  if (!isIP(address)) return undefined;
  const most = isIPv6(address) ? 128 : 32;
  if (Number(bits) > most) args.fail(`${quoted(written)} is not a range: its address has only ${most} bits`);
  return `${readHost(args, address)}/${Number(bits)}`;
}

function readWildcard(args: Arguments, written: string): string | undefined {
  if (!written.includes("*")) return undefined;
  if (written === "*") return written;
  const [, domain] = /^\*\.([^*.][^*]*)$/.exec(written) ?? [];
  const host = domain && readHost(args, domain);
  return host && !isIP(host)
    ? `*.${host}`
    : args.fail(`${quoted(written)} is not a wildcard; write *.DOMAIN, or a range such as 10.0.0.0/8`);
}

function readPorts(args: Arguments): number[] {
  const word = args.word();
  const [first = 0, last = first] = /^\d+(-\d+)?$/.test(word) ? word.split("-").map(Number) : [];
  if (first < 1 || last < first || last > 65_535)
    args.fail(`${quoted(word)} is not a port, or a range such as 5000-5100`);
  const length = last - first + 1;
  if (length > MAX_PORTS_IN_RANGE)
    args.fail(`a range holds at most ${MAX_PORTS_IN_RANGE} ports; "pledge inet" allows all`);
  return Array.from({ length }, (_unused, index) => first + index);
}

/** Only egress can keep a wildcard from leading to a private address. */
export function checkOutbound({ outbound: { needsStrict, isStrict } }: Settings): void {
  if (needsStrict && !isStrict) {
    throw new SettingsError(needsStrict.at, `outbound: wildcards and ranges need "outbound_strict yes"`);
  }
}

export const outboundRows: Record<string, Row<Settings>> = {
  outbound: {
    usage: "HOST PORT...|unix:PATH",
    summary:
      "Lets the application connect to these ports of a host, or to a Unix socket. A port may be a range. Repeatable.",
    apply(args, { outbound }): void {
      const destinations = readDestinations(args);
      if (destinations.some((each) => "host" in each && /[*/]/.test(each.host)))
        outbound.needsStrict ??= { at: args.at };
      outbound.destinations.push(...destinations);
    },
  },
  outbound_strict: setting(
    ["outbound", "isStrict"],
    "yes|no",
    (args) => args.flag(),
    "Holds workers to the hosts of `outbound`, `pgsql` and `proxy`, as apps always are. Otherwise only ports are limited.",
  ),
  curl_timeout: setting(
    ["outbound", "timeout"],
    "TIME",
    (args) => args.duration(0, MAX_TIMEOUT),
    "How long a request that the application makes may take; 0 sets no limit.",
  ),
  curl_recv_max: setting(
    ["outbound", "receiveMax"],
    "SIZE",
    (args) => args.size(),
    "The largest response to a request that the application makes.",
  ),
};
