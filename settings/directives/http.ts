import { type Arguments, MAX_DURATION, MAX_TIMEOUT } from "../arguments.ts";
import { BODY_IDLE_TIMEOUT, BODY_MIN_RATE } from "../defaults.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted } from "../errors.ts";
import type { RateLimit } from "../model.ts";
import { TIME_UNITS } from "../units.ts";
import { isAddressBlock } from "./access.ts";

const RATE_USAGE = "REQUESTS TIME [BURST]";

function readRateLimit(args: Arguments): RateLimit {
  const requests = args.integer(1);
  return { requests, period: args.duration(), burst: args.more ? args.integer(1) : requests };
}

function rateLimitOf(scope: "domain" | "route"): Directive[] {
  return directivesIn(scope, {
    rate_limit: {
      usage: RATE_USAGE,
      summary: `Limits each client's requests to this ${scope}, on top of any wider limit.`,
      apply(args, target) {
        target.rateLimit = readRateLimit(args);
      },
    },
  });
}

function readProxyAddress(args: Arguments): string {
  const word = args.word();
  if (word === "unix" || isAddressBlock(word)) return word;
  return args.fail(`${quoted(word)} is not an address, a block such as 10.0.0.0/8, or "unix"`);
}

function readHeaderValue(args: Arguments): string {
  const value = args.rest();
  return /^[ -~]{1,53}$/.test(value)
    ? value
    : args.fail(`${quoted(value)} must be at most 53 characters of printable ASCII`);
}

export const httpDirectives: Directive[] = [
  ...directivesIn("global", {
    http_header_max: setting(["http", "headerMax"], "SIZE", (args) => args.size(1, 65536), "The largest request head."),
    http_header_timeout: setting(
      ["http", "headerTimeout"],
      "TIME",
      (args) => args.duration(1, MAX_TIMEOUT),
      "How long a request's head may take to arrive, in all.",
    ),
    http_body_max: setting(["http", "bodyMax"], "SIZE", (args) => args.size(), "The largest request body."),
    http_body_timeout: setting(
      ["http", "bodyTimeout"],
      "TIME",
      (args) => args.duration(1, MAX_TIMEOUT),
      "How long a request's body may take to arrive, in all. It replaces the next two, unless one of them is given too.",
      { byDefault: "No limit" },
    ),
    http_body_idle_timeout: setting(
      ["http", "bodyIdleTimeout"],
      "TIME",
      (args) => args.duration(1, MAX_TIMEOUT),
      "How long a request's body may stop, or how far it may fall behind `http_body_min_rate`.",
      { byDefault: `\`${TIME_UNITS.format(BODY_IDLE_TIMEOUT)}\`` },
    ),
    http_body_min_rate: setting(
      ["http", "bodyMinRate"],
      "SIZE",
      (args) => args.size(1),
      "The bytes a second that a request's body must keep up.",
      { byDefault: `\`${BODY_MIN_RATE}\`` },
    ),
    http_body_disk_offload: setting(
      ["http", "bodyDiskOffload"],
      "SIZE",
      (args) => args.size(),
      "Larger bodies wait in a temporary file; 0 keeps all in memory.",
    ),
    http_body_disk_path: setting(
      ["http", "bodyDiskPath"],
      "DIRECTORY",
      (args) => args.rest(),
      "Where those files go, under the workers' root.",
    ),
    http_keepalive_time: setting(
      ["http", "keepAliveTime"],
      "TIME",
      (args) => args.duration(0, MAX_TIMEOUT),
      "How long an idle connection stays open; 0 closes it after each response.",
    ),
    http_send_timeout: setting(
      ["http", "sendTimeout"],
      "TIME",
      (args) => args.duration(),
      "How long a client may go without taking 16 KiB of its response.",
    ),
    http_hsts_enable: setting(
      ["http", "hstsMaxAge"],
      "TIME",
      (args) => Math.ceil(args.duration(0, Number.MAX_SAFE_INTEGER) / 1000),
      "The max-age of strict-transport-security; 0 leaves the header out.",
      { byDefault: ({ http }) => http.hstsMaxAge * 1000 },
    ),
    http_hsts_subdomains: setting(
      ["http", "hstsSubdomains"],
      "yes|no",
      (args) => args.flag(),
      "Adds includeSubDomains to it, so that browsers refuse plain HTTP on every name below the domain too.",
    ),
    http_request_limit: setting(
      ["http", "requestLimit"],
      "N",
      (args) => args.integer(1),
      "Requests that a worker has in hand at once. More get 503.",
    ),
    http_server_version: setting(["http", "serverVersion"], "TEXT", readHeaderValue, "The value of the server header."),
    http_pretty_error: setting(
      ["http", "prettyErrors"],
      "yes|no",
      (args) => args.flag(),
      "Gives error responses without a body a small HTML page.",
    ),
    http2: setting(["http", "http2"], "yes|no", (args) => args.flag(), "Offers HTTP/2 on TLS servers."),
    http2_max_streams: setting(
      ["http", "http2MaxStreams"],
      "N",
      (args) => args.integer(1, 10_000),
      "Requests that one HTTP/2 connection may have open.",
    ),
    websocket_maxframe: setting(
      ["websocket", "maxFrame"],
      "SIZE",
      (args) => args.size(1, 2 ** 31 - 1),
      "The largest WebSocket message that a client may send.",
    ),
    websocket_compress: setting(
      ["websocket", "compress"],
      "yes|no",
      (args) => args.flag(),
      "Agrees to permessage-deflate with the clients of handlers' WebSockets.",
    ),
    websocket_timeout: setting(
      ["websocket", "timeout"],
      "TIME",
      (args) => Math.min(args.duration(1, Number.MAX_SAFE_INTEGER), MAX_DURATION),
      "How long a WebSocket's client may stay silent; never more than 24.8 days.",
    ),
    rate_limit: setting(
      ["http", "rateLimit"],
      RATE_USAGE,
      readRateLimit,
      "Limits each client's requests. More get 429.",
    ),
    trusted_proxies: {
      usage: "ADDRESS[/BITS]|unix...",
      summary: "Peers whose x-forwarded-for names the real client. Repeatable.",
      apply: (args, { http }) => http.trustedProxies.push(...args.each(() => readProxyAddress(args))),
    },
  }),
  ...rateLimitOf("domain"),
  ...rateLimitOf("route"),
];
