import { isIPv6 } from "node:net";
import { domainToASCII } from "node:url";
import type { Arguments } from "../arguments.ts";
import { HTTP_PORT, HTTPS_PORT } from "../default-servers.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted } from "../errors.ts";
import { type DefaultPort, type Domain, MAX_WORKERS, STANDARD_OUTPUT } from "../model.ts";
import { declare, lookUp } from "../names.ts";

const GLOB = /^(?:[\w.~:*?-]|\[[!^]?[\w.-]+\])+$/;

function withoutBrackets(host: string): string {
  const inside = host.replace(/^\[(.*)\]$/, "$1");
  return isIPv6(inside) ? inside : host;
}

/** In the form that a request's host has when it is matched. */
function readDomainPattern(args: Arguments): string {
  const written = args.word();
  const labels = withoutBrackets(written).toLowerCase().replace(/\.$/, "").split(".");
  const pattern = labels.map((label) => (/[^ -~]/.test(label) && domainToASCII(label)) || label).join(".");
  if (!GLOB.test(pattern))
    args.fail(`${quoted(written)} is not a host name, an address or a glob such as *.example.com`);
  if (/^[^:]+:\d+$/.test(pattern)) args.notice(`${quoted(written)} never matches: hosts are compared without a port`);
  return pattern;
}

function readPort(args: Arguments): DefaultPort {
  return { at: args.at, port: args.integer(0, 65535) };
}

/** Makes a further name of a block a domain of its own, so that it gets its own certificate. */
function completeAlias(alias: Domain, first: Domain): void {
  Object.assign(
    alias,
    structuredClone({ ...first, pattern: alias.pattern, errorPages: undefined, rules: [], routes: [] }),
  );
}

export const serverDirectives: Directive[] = [
  ...directivesIn("global", {
    server: {
      usage: "NAME {",
      summary: "A set of addresses that domains attach to.",
      apply(args, settings, reader) {
        const server = declare(settings.servers, "the server", {
          at: args.at,
          name: args.word(),
          tls: true,
          bindings: [],
        });
        reader.open({ kind: "server", target: server });
      },
    },
    https_port: setting(["ports", "https"], "PORT", readPort, "With no `server` block, where every domain is served.", {
      byDefault: `\`${HTTPS_PORT}\``,
    }),
    http_port: setting(
      ["ports", "http"],
      "PORT",
      readPort,
      "With no `server` block, the plain port, which answers ACME challenges and redirects the rest to HTTPS.",
      { byDefault: `\`${HTTP_PORT}\`` },
    ),
    accesslog_format: setting(
      ["http", "accessLogFormat"],
      "kore|json",
      (args) => args.choice(["kore", "json"]),
      "How every access log is written.",
    ),
    domain: {
      usage: "PATTERN... {",
      summary: "The certificates and routes for the hosts that match any of these shell globs. The first match wins.",
      apply(args, settings, reader) {
        const domain: Domain = {
          at: args.at,
          pattern: readDomainPattern(args),
          server: "",
          acme: false,
          clientVerifyDepth: 1,
          rules: [],
          routes: [],
        };
        settings.domains.push(domain);
        while (args.more) {
          const alias = { ...domain, pattern: readDomainPattern(args), aliasOf: domain.pattern };
          settings.domains.push(alias);
          reader.afterwards(() => completeAlias(alias, domain));
        }
        reader.open({ kind: "domain", target: domain });
      },
    },
  }),
  ...directivesIn("server", {
    bind: {
      usage: "HOST PORT [EXPORT]",
      summary:
        "Listens on an address, or on every address of a name. Port 0 picks a free one. An export takes the connections in place of HTTP. Repeatable.",
      apply(args, server) {
        const host = withoutBrackets(args.word());
        if (/:\d+$/.test(host) && !isIPv6(host)) args.misuse("a space goes between the host and the port");
        server.bindings.push({ at: args.at, host, port: args.integer(0, 65535), handler: args.optionalExportName() });
      },
    },
    unix: {
      usage: "PATH [EXPORT]",
      summary: "Listens on a Unix socket; @NAME is an abstract one. Repeatable.",
      apply: (args, server) => server.bindings.push({ ...args.path(), handler: args.optionalExportName() }),
    },
    tls: {
      usage: "yes|no",
      summary: "Whether the server speaks TLS.",
      byDefault: () => true,
      apply(args, server) {
        server.tls = args.flag();
      },
    },
    proxy_protocol: {
      usage: "yes|no",
      summary: "Connections from `trusted_proxies` start with a PROXY header, version 1 or 2, which names the client.",
      byDefault: () => false,
      apply(args, server) {
        server.proxyProtocol = args.flag() ? { at: args.at } : undefined;
      },
    },
    worker: {
      usage: "ID",
      summary: "Gives all of the server's connections to one worker, even one that `worker_no_accept` names.",
      once: true,
      apply(args, server) {
        server.worker = { at: args.at, id: args.integer(1, MAX_WORKERS) };
      },
    },
  }),
  ...directivesIn("domain", {
    attach: {
      usage: "SERVER",
      summary: "The server whose connections reach this domain. Needed only if there is a `server` block.",
      once: true,
      apply(args, domain, reader) {
        domain.server = args.word();
        reader.afterwards(() => lookUp(reader.settings.servers, "server", domain.server, args.at));
      },
    },
    accesslog: {
      usage: "FILE|-",
      summary: "Appends a line for every answered request to a file, or to standard output.",
      once: true,
      apply(args, domain) {
        domain.accessLog = args.solePath();
        if (["stdout", "/dev/stdout"].includes(domain.accessLog.path)) domain.accessLog.path = STANDARD_OUTPUT;
      },
    },
  }),
];
